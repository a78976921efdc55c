"""ODE solves with diffrax's solvers. Nothing here knows of sampling."""
