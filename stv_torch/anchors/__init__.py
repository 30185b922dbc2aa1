"""The anchor model, which says which object is where on a few frames, and where and when it looks."""
