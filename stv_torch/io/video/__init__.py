"""Frames from files, folders and memory, behind the one class `Video`."""
