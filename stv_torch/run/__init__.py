"""One run, from the caller's prompts and ids to its results and files."""
