"""A window of a frame as a graph of superpixels, and what boxes and clicks both do on one."""
