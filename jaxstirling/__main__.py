"""`python -m jaxstirling`."""

from .cli import main

main(prog_name="jaxstirling")
