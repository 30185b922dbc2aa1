"""What is expected of a frame before it is classified, from the frames before it and from the memory."""
