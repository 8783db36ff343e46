"""K_bd, the lowest coupling at which the locked orbit exists and is stable.

As K falls, the orbit usually stays stable until it meets the saddle in a fold. If it is unstable at
the fold, it is followed back up to where its largest Floquet multiplier has modulus 1.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._checks import InputError
from ...ensemble.members.family import Family
from ...ensemble.members.grid import require_room
from ...model.coupling import laplacian
from ...model.dynamics import Batch
from ...solve.periodic.continuation import MARGINAL, Branch, LostOrbit
from ...solve.periodic.floquet import multipliers
from ...solve.periodic.newton import POINTS, Orbit

_SOLVER_ERROR = 1e-9  # This relative error of K is a hundred times Newton's last correction.
_SAFETY = 10  # An orbit's error is multiplied by this, since it is only an estimate.
_HIGHEST = 1000  # An orbit that is unstable up to this multiple of the fold's K is given up.
_NO_STIFFNESS = 1e-12  # Rounding gives a free mode this share of the greatest stiffness.


class Unlocking(NamedTuple):
    """K_bd with its bounds, and the bifurcation that ends the stable orbit there."""

    coupling: float
    lower: float
    upper: float
    kind: str


NOT_FOUND = Unlocking(np.nan, np.nan, np.nan, "unknown")


def require_joined(family: Family, purpose: str) -> None:
    """Refuse engines that no coupling, however strong, would bring into step."""
    if family.engines < 2:
        raise InputError(f"{purpose} is for a pair of engines or more, got 1 load")
    # The linearised equations hold a few N × N matrices for each point of the orbit.
    require_room(POINTS * family.engines, family.engines)
    stiffness = np.linalg.eigvalsh(laplacian(family.network, family.engines))
    # The common rotation has no stiffness, and every other mode must have some.
    if np.count_nonzero(stiffness > _NO_STIFFNESS * abs(stiffness).max()) < family.engines - 1:
        raise InputError(
            f"{purpose} needs all engines joined by edges of positive weight, but this network "
            "falls into parts, or its negative weights drive the cranks apart"
        )


def require_spring(family: Family, purpose: str) -> None:
    """Refuse a coupling law whose locked orbits, if it has any, do not end in a fold of its own."""
    if not family.coupling_law.has_spring:
        raise InputError(
            f"{purpose} does not apply to the coupling law {family.coupling_law.name!r}, which "
            "has no spring, and so holds no load at equal speeds. Use sweep() or hysteresis() to "
            "see how the speeds approach each other."
        )


def unlocking(member: Batch) -> Unlocking:
    """K_bd of a batch of one."""
    if not member.coupling_law.has_spring:
        return NOT_FOUND
    try:
        branch = Branch(member)
        return _end_of_stability(branch) if branch.has_fold else Unlocking(0, 0, 0, "none")
    except LostOrbit:
        return NOT_FOUND


def _end_of_stability(branch: Branch) -> Unlocking:
    fold = branch.fold
    if branch.ends_stable_part(fold):
        return Unlocking(fold.at.coupling, *_bounds(fold), "fold")

    def growth(orbit: Orbit) -> float:
        return np.log(abs(multipliers(branch.batch, orbit.at)[0]))

    for before, after in itertools.pairwise(branch.side(saddle=False)):
        if after.at.coupling > _HIGHEST * fold.at.coupling:
            break
        if growth(after) < 0:
            end = branch.where(growth, before, after)
            # Between here and the fold the engines may stay locked in some other motion.
            (lower, _), (_, upper) = _bounds(fold), _bounds(end)
            kind = _kind(multipliers(branch.batch, end.at)[0])
            return Unlocking(end.at.coupling, min(lower, end.at.coupling), upper, kind)
    return NOT_FOUND


def _bounds(orbit: Orbit) -> tuple[float, float]:
    error = _SOLVER_ERROR + _SAFETY * orbit.error
    return orbit.at.coupling * (1 - error), orbit.at.coupling * (1 + error)


def _kind(multiplier: complex) -> str:
    """The bifurcation at which this multiplier leaves the unit circle."""
    if abs(multiplier.imag) > MARGINAL:
        return "torus"
    return "period_doubling" if multiplier.real < 0 else "branch_point"
