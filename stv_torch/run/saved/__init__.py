"""What the page keeps on disk: the marks, and the frames that were tracked from them."""
