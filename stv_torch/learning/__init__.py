"""The online classifier, which draws the objects' boundaries and is trained on the video as it runs.

`follower.py` is the way in. For each frame it gathers `features/`, adds `priors/` to the classifier's logits,
and hands the result to `training/`.
"""
