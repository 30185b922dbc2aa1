"""The table of objects and its edits. It knows no video and no model."""
