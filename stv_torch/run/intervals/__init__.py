"""A clip as intervals between anchors: the method of the learned presets, and what it has to track again."""
