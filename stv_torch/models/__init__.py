"""Finding, checking and running pretrained networks."""
