"""A detector in the loop: reading its findings, and telling new objects from tracked ones."""
