"""The semantic memory: which object a place belongs to, coarsely, by matches of DINOv2's tokens.

It is the paper's object re-occurrence on better features. It learns from the given masks and from its own
labels, never from the classifier, so the two do not share their mistakes.
"""
