"""Superpixels, their descriptors and their nearest neighbours."""
