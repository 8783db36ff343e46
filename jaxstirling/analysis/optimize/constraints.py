"""Bounds, fixed loads and fixed differences, as limits on a search."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from ..._checks import InputError, real_array, real_number
from ...model.arrays import show
from ...model.names import EDGE_WEIGHT
from .scaling import PerVariable, allows, stall_loads
from .unknowns import Points, Variables

Interval: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
Fixed: TypeAlias = str | Sequence[str] | Mapping[str, float]
Entries: TypeAlias = Bool[np.ndarray, "run variable"]

_AT_BOUND = 1e-12  # Only rounding leaves a variable of order 1 this close to its bound.


class Limits(NamedTuple):
    """Where the variables may go. The bounds of a fixed one coincide."""

    lower: Points
    upper: Points
    together: Entries  # free variables that all move by one amount

    def projected(self, point: Points, gradient: Points) -> tuple[Points, Entries]:
        """The part of the gradient that can be followed, and the variables that a bound holds."""
        free, gradient = self.lower < self.upper, self.shared(gradient)
        room = np.where(gradient > 0, self.upper - point, point - self.lower)
        held = free & (room <= _AT_BOUND) & (gradient != 0)
        held |= self.together & (held & self.together).any(1, keepdims=True)
        return np.where(free & ~held, gradient, 0), held

    def moved(self, point: Points, step: Points) -> Points:
        """The point after as much of a step as the limits allow."""
        least = np.where(self.together, self.lower - point, -np.inf).max(1, keepdims=True)
        most = np.where(self.together, self.upper - point, np.inf).min(1, keepdims=True)
        step = np.where(self.together, np.clip(self.shared(step), least, most), step)
        return np.clip(point + step, self.lower, self.upper)

    def shared(self, changes: Points) -> Points:
        """The changes, with those of the variables that move together replaced by their mean."""
        count = np.maximum(self.together.sum(1, keepdims=True), 1)
        mean = np.where(self.together, changes, 0).sum(1, keepdims=True) / count
        return np.where(self.together, mean, changes)


def constrained(
    variables: Variables,
    guesses: Points,
    bounds: Mapping[str, Interval] | None,
    fixed: Fixed,
    difference: float | bool | None,
) -> tuple[Points, Limits]:
    """First guesses that obey every constraint, and the limits, both in the user's units."""
    lower, upper = _usual_bounds(variables, guesses)
    bounded = _narrow(variables, {} if bounds is None else bounds, lower, upper)
    guesses, lower, upper = (np.array(x) for x in np.broadcast_arrays(guesses, lower, upper))
    for name, value in _fixed_values(fixed).items():
        base, engine = variables.split(name)
        if base != "load" or engine is None or (position := variables.positions(name).item()) < 0:
            raise InputError(f"fixed takes the names of varied loads such as 'load1', got {name!r}")
        if value is not None:
            guesses[:, position] = value
        if (bounded & ((guesses < lower) | (guesses > upper)))[:, position].any():
            raise InputError(f"impossible bounds: the fixed {name} lies outside them")
        lower[:, position] = upper[:, position] = guesses[:, position]
    for name in set(variables.varied) - {EDGE_WEIGHT}:
        variables.family.check(name, np.clip(guesses, lower, upper)[:, variables.belong_to(name)])
    if not (lower < upper).any():
        what = "load" if variables.varied == ("load",) else "parameter"
        raise InputError(f"the bounds and fixed loads leave no {what} free to optimise")

    # A difference of 0 is a value, and not `False`.
    rigid = difference is not None and difference is not False
    loads = variables.belong_to("load")
    if rigid:
        if loads.sum() < variables.family.engines:
            raise InputError("a fixed difference needs all the loads to be varied")
        ends = lower[:, loads], upper[:, loads]
        guesses[:, loads] = _with_difference(guesses[:, loads], *ends, difference)
    guesses = np.clip(guesses, lower, upper)
    return guesses, Limits(lower, upper, np.broadcast_to(loads & rigid, guesses.shape))


def _usual_bounds(variables: Variables, guesses: Points) -> tuple[PerVariable, PerVariable]:
    """No load drives its engine, no coupling turns repulsive, and no parameter leaves its range."""
    family, sign = variables.family, np.zeros(len(variables.entries))
    loads = np.sign(stall_loads(family))
    for position, (name, index) in enumerate(variables.entries):
        if name == "load":
            sign[position] = loads[index] or 1
        elif name in ("coupling", EDGE_WEIGHT):
            sign[position] = (guesses[:, position] >= 0).all()
        else:
            sign[position] = not allows(family, name, -np.finfo(float).eps.item())
    return np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf)


def _narrow(
    variables: Variables, bounds: Mapping[str, Interval], lower: PerVariable, upper: PerVariable
) -> Bool[np.ndarray, " variable"]:
    """Write the given bounds over the usual ones. Returns which variables have any."""
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds must map names to (lower, upper), as {{'load1': (0, 5e-5)}}, got {bounds!r}"
        )
    bounded = np.zeros(len(lower), bool)
    # Bounds for one engine override bounds for all, whichever were named first.
    for name in sorted(bounds, key=lambda name: variables.split(name).engine is not None):
        positions, interval = variables.positions(name), bounds[name]
        varied = positions >= 0
        if not varied.any():
            raise InputError(
                f"there are bounds on {name}, but what is varied is {', '.join(variables.names)}"
            )
        listed = isinstance(interval, (tuple, list)) or np.ndim(interval)
        if not listed or len(interval) != 2:
            raise InputError(f"the bounds of {name} must be (lower, upper), got {interval!r}")
        chosen = positions[varied]
        for ends, given in zip((lower, upper), interval, strict=True):
            if given is not None:
                end = real_array(f"the bounds of {name}", given, finite=False)
                if end.shape not in ((), positions.shape):
                    several = f" or {len(positions)} numbers" if len(positions) > 1 else ""
                    raise InputError(f"each of the bounds of {name} must be a number{several}")
                ends[chosen] = np.broadcast_to(end, positions.shape)[varied]
        low, high, bounded[chosen] = lower[chosen], upper[chosen], True
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise InputError(
                f"impossible bounds on {name}: the lower, {show(low.squeeze())}, must not exceed "
                f"the upper, {show(high.squeeze())}"
            )
    for position, (name, _) in enumerate(variables.entries):
        if lower[position] < 0 and not allows(variables.family, name, -np.finfo(float).eps.item()):
            lower[position] = min(0, upper[position])
    return bounded


def _fixed_values(fixed: Fixed) -> dict[str, float | None]:
    """Each fixed load's value, or `None` where it keeps its own."""
    if isinstance(fixed, Mapping):
        return {str(name): real_number(str(name), value) for name, value in fixed.items()}
    if not np.iterable(fixed):
        raise InputError(
            f"fixed must be a list of names such as ['load1'], or () for none, got {fixed!r}"
        )
    return dict.fromkeys([fixed] if isinstance(fixed, str) else map(str, fixed))


def _with_difference(
    guesses: Points, lower: Points, upper: Points, difference: float | bool | None
) -> Points:
    """The loads with the wanted difference, shifted together until they are within bounds."""
    if (lower == upper).any():
        raise InputError("a fixed difference and a fixed load leave no load free to optimise")
    if difference is not True:
        if guesses.shape[1] != 2:
            raise InputError(
                "a value of difference is for a pair; use difference=True to hold all differences"
            )
        offsets = real_number("difference", difference) * np.array([-0.5, 0.5])
        guesses = guesses.mean(1, keepdims=True) + offsets
    least, most = (lower - guesses).max(1), (upper - guesses).min(1)
    if (least > most).any():
        raise InputError("impossible bounds: no loads within them have the fixed difference")
    return guesses + np.clip(0, least, most)[:, None]
