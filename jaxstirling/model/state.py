"""Where the cranks are, and how fast they turn."""

from typing import NamedTuple

from jaxtyping import Float

from .arrays import NumPyOrJax, PerEngine
from .trig import sincos


class State(NamedTuple):
    """Crank angles in radians, and crank speeds. The last axis is the engine."""

    theta: Float[NumPyOrJax, "..."]
    omega: Float[NumPyOrJax, "..."]


class Crank(NamedTuple):
    """Crank angles and speeds, with the sine and cosine that every equation needs.

    An engine's methods take one. `Crank.at(theta, omega)` makes one from JAX arrays.
    """

    theta: PerEngine
    omega: PerEngine
    sin: PerEngine
    cos: PerEngine

    @classmethod
    def at(cls, theta: PerEngine, omega: PerEngine) -> "Crank":
        """The cranks at these angles and speeds."""
        return cls(theta, omega, *sincos(theta))
