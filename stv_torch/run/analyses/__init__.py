"""What an `Analysis` offers beyond segmenting: its file, and the refining of other models' output."""
