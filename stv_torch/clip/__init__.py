"""All of a video that needs no prompt, made on demand and cached."""
