"""Coordinates in which every variable is of order 1, and so is the objective's curvature.

A variable v with the unit u has the coordinate

    x = v / (u s)                       for |v| ≤ u,
    x = sign(v) (1 + ln |v/u|) / s      beyond,

where s is its stretch. So it can reach zero or change sign, and still cross decades in a few steps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._checks import InputError
from ...ensemble.members.family import Family
from ...model.arrays import NumPyOrJax
from ...model.dynamics import Batch
from ...model.loads import CONSTANT
from ...model.names import EDGE_WEIGHT
from .unknowns import Points, Variables

PerVariable = Float[np.ndarray, " variable"]

# Over a load in units of the stall load, the objective is the parabola 4x(1 − x), of curvature 8.
# Over the logarithm of another parameter it is like 4g/(1 + g)², of curvature 1/2. A step of 1 in
# a coordinate therefore spans √16 of those logarithms.
_STRETCH = 4
# A parameter that cannot be zero is logarithmic down to this share of its first guess.
_LOGARITHMIC_DOWN_TO = 1e-6
# The unit of N·K is this share of the stall torque. That locks engines whose best loads differ by
# a tenth.
_WEAK_COUPLING = 0.05


class Scaling(NamedTuple):
    """The map from variables in the user's units to the coordinates of a search, and back."""

    unit: PerVariable
    stretch: PerVariable
    linear: Bool[np.ndarray, " variable"]  # whether it stays linear beyond its unit

    def point(self, values: Points) -> Points:
        size = abs(values / self.unit)
        size = np.where(self.linear | (size <= 1), size, 1 + np.log(np.maximum(size, 1)))
        return np.sign(values) * size / self.stretch

    def values(self, point: Float[NumPyOrJax, "... variable"]) -> Float[NumPyOrJax, "... variable"]:
        """The inverse of `point`. It may be traced."""
        xp, size = point.__array_namespace__(), point * self.stretch
        growth = self._growth(point)
        return self.unit * xp.where(growth > 1, xp.sign(size) * growth, size)

    def slope(self, point: Points) -> Points:
        """d value / d point."""
        return self.unit * self.stretch * self._growth(point)

    def _growth(self, point: NumPyOrJax) -> NumPyOrJax:
        xp = point.__array_namespace__()
        return xp.exp(xp.where(self.linear, 0, xp.maximum(abs(point * self.stretch) - 1, 0)))


def scaling_of(
    variables: Variables, guess: PerVariable, lower: PerVariable, upper: PerVariable, rigid: bool
) -> Scaling:
    """The scaling around a first guess. `rigid` loads have to keep their differences."""
    family, loads = variables.family, variables.belong_to("load")
    own = np.zeros_like(guess)
    for name in variables.varied:
        entries = variables.belong_to(name)
        own[entries] = abs(guess[entries]).max()
        if not allows(family, name, 0.0):
            own[entries] *= _LOGARITHMIC_DOWN_TO
    # A first guess of zero says nothing about a parameter's size. Its bounds may.
    span = np.where(np.isfinite(upper - lower) & (upper > lower), (upper - lower) / _STRETCH, 1)
    unit = np.where(own > 0, own, span)
    weak = _WEAK_COUPLING * stall_coupling(family) / family.engines
    unit[variables.belong_to("coupling")] = weak
    away_from_zero = (lower > 0) | (upper < 0)
    unit = np.where(away_from_zero, np.minimum(abs(lower), abs(upper)), unit)
    unit[loads] = np.mean(abs(stall_loads(family)))
    return Scaling(unit, np.where(loads, 1.0, _STRETCH), loads & rigid)


def stall_loads(family: Family) -> Float[np.ndarray, " engine"]:
    """Twice the load that halves each engine's speed. A constant one is the stall torque."""
    if family.load_law == CONSTANT:
        return stall_torques(family)
    system, units = family.system()
    return 2 * np.asarray(Batch.of(system).typical_load())[:, 0] * units.load


def stall_torques(family: Family) -> Float[np.ndarray, " engine"]:
    """Each engine's mean torque on a slow crank, in the user's units."""
    system, units = family.system()
    stall = np.broadcast_to(np.ravel(Batch.of(system).stall_torque()), family.engines)
    if not stall.any():
        cause = "delta_t, or a rig's swing, is 0" if system.engine.built_in else "it has no drive"
        raise InputError(f"the engine cannot turn: {cause}")
    return stall * units.torque


def stall_coupling(family: Family) -> float:
    """The coupling at which an edge can exert the mean stall torque, in the user's units."""
    system, units = family.system()
    size = float(np.max(Batch.of(system).law_sizes().torque)) or 1.0
    return abs(stall_torques(family)).mean() / size * (units.coupling / units.torque)


def allows(family: Family, name: str, value: float) -> bool:
    """Whether a value is within a parameter's range."""
    try:
        if name != EDGE_WEIGHT:
            family.check(name, value)
    except InputError:
        return False
    return True
