"""Stages 1 and 2 of a fit: find the modes, and approximate the posterior around them."""
