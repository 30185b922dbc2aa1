"""From the boxes of one frame to their masks: what is foreground in each, and whose it is."""
