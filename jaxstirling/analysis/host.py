"""What the searches share. They are plain Python loops, which call the solver on batches."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..runtime.threads import interruptible

Result = TypeVar("Result")
Scan: TypeAlias = Float[np.ndarray, " value"]

SCAN_POINTS = 32  # The solver takes no longer for this many systems than for one.
# A bracket around zero has no relative width, so its ends count as at least this share of the
# first bracket's width.
_SMALLEST_SHARE = 1e-6


def computed(function: Callable[..., Result], *arguments: object) -> Result:
    """A JAX function's result in NumPy arrays. It is compiled, and Ctrl-C ends the wait."""
    return jax.device_get(interruptible(jax.jit(function))(*arguments))


def bracket(
    holds: Callable[[Scan], Bool[np.ndarray, " value"]], scan: Scan, rtol: float
) -> tuple[float, float]:
    """The last value along a scan at which a condition holds, and the first at which it fails.

    The gap between the two is scanned again, until it is within `rtol`. If the condition fails at
    the start of the scan, or holds to its end, then the value that does not exist is NaN.
    """

    def around_failure(before: float, values: Scan, after: float) -> tuple[float, float]:
        failure = np.append(holds(values), False).argmin()
        padded = np.r_[before, values, after]
        return float(padded[failure]), float(padded[failure + 1])

    yes, no = around_failure(np.nan, scan, np.nan)
    floor = _SMALLEST_SHARE * abs(no - yes)
    while abs(no - yes) > rtol * max(abs(yes), floor):
        yes, no = around_failure(yes, np.linspace(yes, no, SCAN_POINTS + 2)[1:-1], no)
    return yes, no
