"""Bounds, fixed loads and fixed differences, as limits on a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..ensemble.family import Family
from ..model.checks import InputError, real_array, real_number
from ..model.engine import show


def constrained(
    family: Family,
    guesses: np.ndarray,
    direction: np.ndarray,
    bounds: Any,
    fixed: Any,
    difference: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """First guesses that obey every constraint, and bounds, which coincide for a fixed load."""
    lower, upper = np.where(direction < 0, -np.inf, 0.0), np.where(direction < 0, 0.0, np.inf)
    if bounds is not None:
        if not isinstance(bounds, (tuple, list, np.ndarray)) or len(bounds) != 2:
            raise InputError(f"bounds must be (lower, upper), got {bounds!r}")
        lower, upper = (
            usual if end is None else real_array("bounds", end, finite=False)
            for end, usual in zip(bounds, (lower, upper), strict=True)
        )
        if {lower.shape, upper.shape} - {(), (family.engines,)}:
            raise InputError(f"each of the bounds must be a number or {family.engines} numbers")
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise InputError(
                f"impossible bounds: the lower, {show(lower)}, must not exceed the upper, "
                f"{show(upper)}"
            )
    guesses, lower, upper = (np.array(x) for x in np.broadcast_arrays(guesses, lower, upper))
    for name in [fixed] if isinstance(fixed, str) else fixed:
        base, engine = family.split(str(name))
        if base != "load" or engine is None:
            raise InputError(f"fixed takes names such as 'load1', got {name!r}")
        if isinstance(fixed, Mapping):
            guesses[:, engine] = real_number(name, fixed[name])
        if bounds is not None and np.any(
            (guesses < lower)[:, engine] | (guesses > upper)[:, engine]
        ):
            raise InputError(f"impossible bounds: the fixed {name} lies outside them")
        lower[:, engine] = upper[:, engine] = guesses[:, engine]
    if not (lower < upper).any():
        raise InputError("the bounds and fixed loads leave no load free to optimise")
    if difference is None or difference is False:
        return np.clip(guesses, lower, upper), lower, upper

    if (lower == upper).any():
        raise InputError(
            "a fixed difference together with a fixed load leaves no load free to optimise"
        )
    if difference is not True:
        if family.engines != 2:
            raise InputError(
                "a value of difference is for a pair; use difference=True to hold all differences"
            )
        guesses = guesses.mean(1, keepdims=True) + real_number("difference", difference) * np.array(
            [-0.5, 0.5]
        )
    least, most = (lower - guesses).max(1), (upper - guesses).min(1)
    if (least > most).any():
        raise InputError("impossible bounds: no loads within them have the fixed difference")
    return guesses + np.clip(0, least, most)[:, None], lower, upper
