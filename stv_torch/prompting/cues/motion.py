"""How many frames a live video keeps around a prompt."""

REACH = 3  # Frames to either side.
