"""Files and the caller's arrays. The modules here are what `video`, `masks` and `exports` share."""
