"""Locked orbits: the stable one, the saddle, and the fold where they meet."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..._checks import InputError, real_number, require_x64, whole_number
from ...ensemble.backends.local import evaluate
from ...ensemble.members.family import Description, Family, family_of
from ...ensemble.members.grid import Grid
from ...ensemble.output import dataset
from ...model.coupling_laws import SINE
from ...model.dynamics import Batch
from ...model.starts import checked_start
from ...model.state import State
from ...model.system import System
from ...model.trig import TURN
from ...model.units import Units
from ...runtime.entry import entry_point
from ...solve.averaging.regime import Regime
from ...solve.options import Options
from ...solve.periodic.continuation import Branch, LostOrbit
from ...solve.periodic.floquet import linearised, multipliers
from ...solve.periodic.newton import Orbit, Unknowns
from .unlocking import require_joined, require_spring

if TYPE_CHECKING:
    import xarray as xr

_USUAL_HEIGHT = 10  # By default a branch reaches up to this multiple of the fold's K.
_ACCURATE = 1e-6  # An orbit has converged within this error, which is the averages' default `rtol`.
# A multiplier must be below this to count as stable. The fold's, which is 1 to about 1e-9, is not.
_STABLE_BELOW = 1 - 1e-8
_NO_ORBIT = (
    "no locked orbit was found: the engines stall or are close to stalling, or else many edges "
    "give way at one coupling, and their weights should differ a little"
)


class LockedOrbit(NamedTuple):
    """A periodic motion in which every engine turns once.

    Attributes:
        omega: The mean speed.
        period: The time of one turn.
        phase_difference: The mean of θ1 − θ2.
        multipliers: The 2N − 1 Floquet multipliers across the orbit, the largest first.
        state: A point on the orbit.
        error: An estimate of the orbit's error, in radians.
    """

    omega: float
    period: float
    phase_difference: float
    multipliers: Complex[np.ndarray, " multiplier"]
    state: State
    error: float

    @property
    def converged(self) -> bool:
        """Whether the error is below 1e-6."""
        return self.error < _ACCURATE


class LockedOrbits(NamedTuple):
    """The orbits on the two sides of the fold. `stable` is so if its multipliers are below 1."""

    stable: LockedOrbit
    saddle: LockedOrbit

    @property
    def converged(self) -> bool:
        """Whether both have."""
        return self.stable.converged and self.saddle.converged


def _single(system: System | Description, purpose: str) -> tuple[Family, Batch, Units]:
    require_x64()
    family = family_of(system)
    require_joined(family, purpose)
    batch, units = family.batch({}, 1)
    return family, batch, Units(*(float(np.squeeze(unit)) for unit in units))


@entry_point
def locked_orbits(system: System | Description) -> LockedOrbits:
    """Solve for the stable locked orbit and for its saddle, without integrating to them.

    Identical engines have no fold. Their saddle is the orbit on which the least coupled crank is
    opposed to the rest. A saddle that is not found is NaN, with a warning. If another
    coupling law than the sine gives no fold to start from, the stable orbit is found by
    integrating from the locked start.

    Args:
        system: A `System` or `Rig` of two engines or more, with a coupling above K_bd.

    >>> stable, saddle = js.locked_orbits(js.System(coupling=1.6e-5))
    >>> print(f"{abs(stable.multipliers[0]):.3f} {abs(saddle.multipliers[0]):.3f}")
    0.958 1.513
    """
    _, batch, units = _single(system, "locked_orbits")
    coupling = batch.coupling.item()
    if coupling <= 0:
        raise InputError(
            f"locked orbits need a positive coupling, got {coupling * units.coupling:g}"
        )
    try:
        branch = Branch(batch)
        stable = _described(batch, _stable_orbit(branch, coupling, units), units)
    except LostOrbit:
        raise InputError(_NO_ORBIT) from None
    try:
        saddle = _described(batch, _on_side(branch, coupling, saddle=True), units)
        if batch.coupling_law != SINE and abs(saddle.multipliers[0]) < _STABLE_BELOW:
            raise LostOrbit
    except LostOrbit:
        warnings.warn("the saddle was not found at this coupling, and is NaN", stacklevel=3)
        saddle = jax.tree.map(lambda part: np.nan * part, stable)._replace(error=np.inf)
    return LockedOrbits(stable, saddle)


def _stable_orbit(branch: Branch, coupling: float, units: Units) -> Orbit:
    """The orbit above the fold or, if a law gives no fold, the one that the locked start finds."""
    batch = branch.batch
    try:
        if (
            batch.coupling_law.has_spring
            and branch.has_fold
            and coupling <= branch.fold.at.coupling
        ):
            raise InputError(
                f"there is no locked orbit at coupling {coupling * units.coupling:g}; "
                f"they begin at K_bd = {branch.fold.at.coupling * units.coupling:.7g}"
            )
        return _on_side(branch, coupling, saddle=False)
    except LostOrbit:
        if batch.coupling_law == SINE:
            raise
    end = evaluate(batch, checked_start("locked", batch.engines), Options(_ACCURATE))
    if end["regime"].item() != Regime.LOCKED:
        raise InputError(
            f"no locked orbit was found under the coupling law {batch.coupling_law.name!r}: from "
            f"the locked start the motion is {Regime(end['regime'].item()).name.lower()}"
        )
    theta = end["final_theta"][:, 0]
    return branch.near(coupling, np.unwrap(theta - theta[0]))


def _on_side(branch: Branch, coupling: float, saddle: bool) -> Orbit:
    if not branch.batch.coupling_law.has_spring:
        raise LostOrbit
    if branch.has_fold:
        return branch.at_coupling(coupling, saddle)
    offsets = branch.balanced_offsets(coupling)
    if saddle:
        # Turn the least coupled crank on to the angle at which its law falls through zero.
        rest, opposed = (branch.holding_angles(np.zeros(1), sign).angle[0] for sign in (1.0, -1.0))
        loosest = branch.laplacian.diagonal().argmin()
        offsets[loosest] += (opposed - rest) * (1 if loosest in branch.edges[0] else -1)
    return branch.near(coupling, offsets)


def _described(batch: Batch, orbit: Orbit, units: Units) -> LockedOrbit:
    state, speed = jax.device_get(linearised(batch, orbit.at).state), orbit.at.speed * units.speed
    return LockedOrbit(
        omega=speed,
        period=TURN / abs(speed),
        phase_difference=float(orbit.at.offsets[0] - orbit.at.offsets[1]),
        multipliers=multipliers(batch, orbit.at),
        state=State(state.theta, state.omega * units.speed),
        error=float(orbit.error),
    )


@entry_point
def locked_branch(
    system: System | Description, *, max_coupling: float | None = None, points: int = 61
) -> "xr.Dataset":
    """Follow the locked orbit down in K, round the fold, and up again as the saddle.

    The curve runs along the phase difference on the edge that gives way at the fold. A side ends
    early if that difference turns back, as the saddle's can on a network with loops.

    Args:
        system: A `System` or `Rig` of two engines or more, not all alike. Its own coupling is
            not used.
        max_coupling: About where both ends of the curve lie. The default is 10 K_bd.
        points: How many orbits. With an odd number, the middle one is the fold.

    Returns:
        A dataset over `phase_difference`, with `coupling`, `omega`, `stable`, `error`,
        `converged`, and the largest Floquet multiplier as `multiplier` (its modulus) and
        `multiplier_angle`. The difference is the lead of engine `edge_from` over engine `edge_to`,
        both attributes. The attribute `fold_coupling` is the K of the fold.
    """
    family, batch, units = _single(system, "locked_branch")
    require_spring(family, "locked_branch")
    points = whole_number("points", points, least=3)
    try:
        branch = Branch(batch)
        if not branch.has_fold:
            raise InputError(
                "identical engines under one load lock at any coupling, and have no fold"
            )
        fold = branch.fold
    except LostOrbit:
        raise InputError(_NO_ORBIT) from None
    lowest = fold.at.coupling * units.torque
    highest = _USUAL_HEIGHT * lowest
    if max_coupling is not None:
        highest = float(real_number("max_coupling", max_coupling))
    if highest <= lowest:
        raise InputError(f"max_coupling must exceed K_bd = {lowest:.7g}, got {highest:g}")

    weakest = abs(branch.across_edges(fold.tangent.offsets)).argmax()
    first, second = (int(ends[weakest]) for ends in branch.edges)
    lead = Unknowns.uniform(0, np.eye(batch.engines)[first] - np.eye(batch.engines)[second])
    differences, orbits = _sampled(branch, lead, highest / units.torque, points)
    rows = [
        (np.nan, np.nan, np.nan, np.inf)
        if orbit is None
        else (orbit.at.coupling, orbit.at.speed, multipliers(batch, orbit.at)[0], orbit.error)
        for orbit in orbits
    ]
    coupling, speed, largest, error = map(np.array, zip(*rows, strict=True))
    found = {
        "coupling": (coupling * units.torque, "coupling", "torque"),
        "omega": (speed * units.speed, "mean speed", "speed"),
        "multiplier": (abs(largest), "largest Floquet multiplier", ""),
        "multiplier_angle": (abs(np.angle(largest)), "argument of that multiplier", ""),
        "stable": (abs(largest) < _STABLE_BELOW, "stable", ""),
        "error": (error, "estimated error", ""),
        "converged": (error < _ACCURATE, f"error below {_ACCURATE:g}", ""),
    }
    coords = {"phase_difference": ("phase_difference", differences, {"units": "rad"})}
    return dataset.assemble(
        "branch",
        dataset.described_variables(found, ("phase_difference",), family),
        coords | Grid(family).coordinates(without=("coupling",)),
        family,
        {"fold_coupling": float(lowest), "edge_from": first + 1, "edge_to": second + 1},
    )


def _sampled(
    branch: Branch, lead: Unknowns, highest: float, points: int
) -> tuple[Float[np.ndarray, " point"], list[Orbit | None]]:
    """Values of a phase difference, evenly spaced on each side of the fold, and their orbits."""

    def difference(unknowns: Unknowns) -> float:
        return lead.vector @ unknowns.vector

    middle, onward = difference(branch.fold.at), np.sign(difference(branch.fold.tangent))
    known, ends = [], []
    for sense in (-onward, onward):
        side: list[Orbit] = []
        for orbit in branch.side(saddle=sense == onward):
            if sense * difference(orbit.tangent) <= 0:
                break
            side.append(orbit)
            if orbit.at.coupling >= highest:
                side[-1] = branch.where(lambda o: o.at.coupling / highest - 1, *side[-2:])
                break
        known += side
        ends.append(difference(side[-1].at))
    if branch.batch.engines == 2 and branch.batch.coupling_law == SINE:
        # The pendulum's K = K_bd / sin d lets one spacing serve both sides.
        ends = list(middle + onward * np.arccos(branch.fold.at.coupling / highest) * np.r_[-1, 1])
    stable_end, saddle_end = ends
    values = np.interp(np.linspace(-1, 1, points), [-1, 0, 1], [stable_end, middle, saddle_end])

    def orbit_at(value: float) -> Orbit | None:
        nearest = min(known, key=lambda orbit: abs(difference(orbit.at) - value))
        try:
            return branch.holding(nearest, lead, value)
        except LostOrbit:
            return None

    return values, [orbit_at(value) for value in values]
