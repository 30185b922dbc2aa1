"""Carrying the keyframes through a clip: a pass, the sweep that holds its estimates, and the blend of two."""
