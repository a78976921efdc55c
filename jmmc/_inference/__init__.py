"""fit, sample and match: the functions that join the parts."""
