"""`python -m jaxstirling`."""

from .cli import run

run()
