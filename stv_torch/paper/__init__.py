"""The published method, from the super-trajectories of `motion/` on, in the paper's order.

1. `windows` makes the super-trajectories and the regions of about 100 frames at a time.
2. `labels` and `seeding` pass the given mask to trajectories and their groups (Eq. 10 to 12).
3. `mixtures` and `colour_model` fit the objects' colours to those.
4. `regions/` describes superpixels and finds their nearest neighbours (Eq. 13).
5. `random_walk` and `recurrence` spread the result among the neighbours (Eq. 14).

`sweeps/passes.py` runs them one after another.
"""
