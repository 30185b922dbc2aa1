"""From a box and clicks to one object's mask on one frame."""
