"""Turns a mask, a box, clicks or a stroke into one object's mask on the frame where it is given."""
