"""The paper's way from a mask to every frame: labels, the colour model and the random walk."""
