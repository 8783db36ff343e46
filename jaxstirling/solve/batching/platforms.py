"""Which backend serves which of JAX's platforms."""

import jax

from .accelerator import Accelerator
from .backend import Backend
from .cpu import Cpu

# A card's round takes as long as a CPU core's round on about this many pairs, however few lanes are
# busy. So the host finishes that many sooner, and the card is free for the next chunk.
HANDFUL = 64


def host() -> jax.Device | None:
    """The CPU, unless JAX has been told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def for_platform(platform: str) -> Backend:
    """The backend for a part of a user's program, which has to finish every member itself."""
    return Cpu() if platform == "cpu" else Accelerator()


def for_device(device: jax.Device) -> Backend:
    """The backend for a program that is called from the host, which can take over from it."""
    if device.platform == "cpu":
        return Cpu(own_program=True)
    return Accelerator(may_defer=0 if host() is None else HANDFUL)
