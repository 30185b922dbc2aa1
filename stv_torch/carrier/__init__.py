"""The carrier, which fills the frames of an interval from the anchors at its ends."""
