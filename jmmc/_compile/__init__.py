"""Everything that leans on JAX's or XLA's inner workings. Nothing here changes a result."""
