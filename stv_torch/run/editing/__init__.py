"""A clip whose table of objects is edited, and the frames that were tracked along the way."""
