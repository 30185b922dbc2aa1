"""Many clips into one data set for training."""
