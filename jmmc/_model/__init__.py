"""The user's model, and its likelihoods as pure functions."""
