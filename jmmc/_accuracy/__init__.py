"""The choice of a solver, and the audit of what its error does to the answer."""
