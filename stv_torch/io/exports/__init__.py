"""Writing results, so that each file appears whole and nothing else is harmed."""
