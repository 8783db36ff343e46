"""The rules by which JAX differentiates an average and a trajectory."""
