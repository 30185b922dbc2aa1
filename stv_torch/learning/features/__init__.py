"""What the classifier sees of a frame: the view, its image features, and cues from the flow."""
