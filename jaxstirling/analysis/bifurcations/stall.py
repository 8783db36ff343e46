"""Where a lone engine stops turning."""

from typing import NamedTuple

import numpy as np

from ..._checks import InputError, one_of
from ...ensemble.backends.local import evaluate
from ...ensemble.members.family import Description, family_of
from ...model.dynamics import Batch
from ...model.engines.base import AbstractEngine
from ...model.loads import CONSTANT
from ...model.starts import given, running_start
from ...model.system import System
from ...runtime.entry import entry_point
from ...solve.options import checked_options
from ..host import SCAN_POINTS, Scan, bracket, computed

# The runs' tolerance. Their time stepping moves the threshold by no more than about this.
_RTOL = 1e-7
_WIDTH = 2 * _RTOL  # A narrower bracket, relative to its ends, would resolve only that error.
_NARROW = 1e-5  # A bracket within this counts as converged. The usual one is 6e-7 wide.
# No engine turns under twice the load at which its mean torque vanishes.
_HEAVIEST = 2
# A load that fades with the speed only slows a crank, until it no longer clears its dead centre.
# That takes about 5 typical viscous loads, or 20 quadratic ones.
_OF_TYPICAL = 0.1, 1e3
# ΔT is scanned from near the most that every model allows, to far below what turns any engine.
_HOTTEST, _COLDEST = 0.9, 1e-7


class Threshold(NamedTuple):
    """A value, and a bracket that holds it."""

    value: float
    lower: float
    upper: float

    @property
    def converged(self) -> bool:
        """Whether the bracket is within 1e-5 of the value, which it cannot be at zero."""
        return self.upper - self.lower <= _NARROW * abs(self.value)


@entry_point
def stall_point(
    system: AbstractEngine | System | Description, parameter: str = "load"
) -> Threshold:
    """The load above which, or the ΔT below which, a running engine comes to a stop.

    The engine turns the way that its `delta_t` drives it, so a negative `delta_t` gives the
    negative thresholds. A stopped engine does not restart by itself at this point.

    Args:
        system: An `Engine`, taken to have no load, or a `System` or `Rig` of one engine.
        parameter: "load" or "delta_t".

    >>> print(f"{js.stall_point(js.Engine()).value:.5e}")
    7.01257e-05
    """
    options = checked_options(_RTOL)
    if isinstance(system, AbstractEngine):
        system = System([0.0], engine=system)
    family = family_of(system)
    one_of("parameter", parameter, ("load", "delta_t"))
    if family.engines != 1:
        raise InputError(f"stall_point is for one engine, got {family.engines} loads")
    # Each scan begins where the engine should turn, and ends where it cannot.
    if parameter == "load":
        engine, units = family.batch({"load": 0.0}, 1)
        sign, remedy = engine.sense_of_rotation().item(), "even with no load; raise delta_t"
        scan = _loads_to_scan(engine) * units.load
    elif "delta_t" in family.defaults:
        delta_t, (_, units) = family.defaults["delta_t"], family.batch({"delta_t": 0.0}, 1)
        sign = -1.0 if delta_t is not None and np.all(delta_t < 0) else 1.0
        remedy = "at any delta_t; lower its load"
        shares = np.append(np.geomspace(_HOTTEST, _COLDEST, SCAN_POINTS - 1), 0)
        scan = sign * np.squeeze(units.temperature) * shares
    else:
        raise InputError(f"the {family.model} model has no parameter delta_t")

    def turns(values: Scan) -> np.ndarray:
        batch, _ = family.batch({parameter: values}, len(values))
        start = given(computed(running_start, batch))
        return sign * evaluate(batch, start, options)["omega"][0] > 0

    turning, stopped = bracket(turns, scan, _WIDTH)
    if np.isnan(turning):
        raise InputError(f"the engine cannot turn {remedy}")
    if np.isnan(stopped):
        raise InputError(f"the engine turns at every {parameter} tried, up to {scan[-1]:g}")
    lower, upper = sorted((turning, stopped))
    margin = _WIDTH * max(abs(lower), abs(upper))  # for the error of time stepping
    return Threshold((lower + upper) / 2, lower - margin, upper + margin)


def _loads_to_scan(engine: Batch) -> Scan:
    if engine.load_law == CONSTANT:
        return engine.stall_torque().item() * np.linspace(0, _HEAVIEST, SCAN_POINTS)
    return engine.typical_load().item() * np.append(0, np.geomspace(*_OF_TYPICAL, SCAN_POINTS - 1))
