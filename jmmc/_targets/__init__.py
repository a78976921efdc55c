"""A model or a function, with its data, as a target for the ensemble."""
