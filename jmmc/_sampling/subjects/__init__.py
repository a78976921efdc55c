"""Moves and warm-up for a population, whose subjects are independent given what they share."""
