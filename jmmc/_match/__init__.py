"""Distribution matching: a distance between sets of rows, and a tilt of the prior to shrink it."""
