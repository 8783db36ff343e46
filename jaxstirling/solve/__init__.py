"""Time stepping, averaging and periodic orbits, in pure JAX."""
