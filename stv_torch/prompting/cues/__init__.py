"""What a frame offers besides its colours: how its pixels move, and what its parts are."""
