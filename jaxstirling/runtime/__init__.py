"""Devices, threads and compiled programs. Only this package uses unstable parts of JAX and XLA."""
