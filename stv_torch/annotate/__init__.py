"""The page of `stv annotate`: a server on the loopback address, over the predictor."""
