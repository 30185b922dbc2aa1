"""The classifier, its samples and its training while the video runs."""
