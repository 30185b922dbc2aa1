"""Masks in every form that users bring, as maps of object ids."""
