"""Follow one member's locked orbit as the coupling changes, by pseudo-arclength continuation.

The branch is the one on which the cranks come into step as K grows. Going down it turns back at a
fold, and goes up again as the saddle. Under another law than the sine, it is the branch on which
each edge climbs the highest peak of its law.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from ...model.coupling import laplacian
from ...model.coupling_laws import SINE, CouplingLaw, Holding
from ...model.dynamics import Batch
from ...model.starts import common_motion
from ...runtime.threads import interruptible
from .floquet import multipliers
from .newton import Orbit, Unknowns, solve

_UNCOUPLED = -100.0  # as ln K
_SPRING = 1e-3  # holds uncoupled cranks together; any value well above their torques will do
_NO_SURPLUS = 1e-16  # a torque; a hundred times the rounding of the gas's
# The widest phase difference on an edge, by linear theory, at which the descent begins. On a tree
# the fold lies at 1. The smaller ones are for networks on which it comes sooner. Under another law,
# these are shares of the most that an edge can carry.
_FIRST_ANGLES = (0.7, 0.35, 0.15)
# Of a step, as the most that ln K, a harmonic or the phase difference on an edge changes. A branch
# point is stepped over once the shortest has failed to split it into two branches that pass close.
_LONGEST_STEP, _SHORTEST_STEP = 0.3, 1e-3
_MOST_BEND = 0.3  # a corrector's move over the predictor's; a larger one may have changed branch
_MOST_STEPS = 200
_PLACE_TOLERANCE = 1e-10  # in radians along the branch
# A multiplier counts as 1 within this. Two cross together at the fold of a symmetric network.
MARGINAL = 1e-6
_FAR = 8  # times the fold's K; from here on the offsets are as good as linear in 1/K


class LostOrbit(Exception):
    """Newton's method found no orbit, as happens when the engines are about to stall."""


_common_motion = interruptible(jax.jit(common_motion))
_holding = interruptible(jax.jit(CouplingLaw.holding, static_argnums=0))


class Branch:
    """The locked orbits of a batch of one, at any coupling."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.laplacian = laplacian(batch.network, batch.engines)
        self.edges = np.nonzero(np.triu(self.laplacian, 1))
        self._coupling_only = Unknowns.uniform(1, np.zeros(batch.engines))
        speed, _, _ = jax.device_get(_common_motion(batch))
        even = Unknowns.uniform(_UNCOUPLED, np.repeat(speed, batch.engines))
        # The springs' stretch shows what torque each engine has to spare at the common speed.
        self._held = self._solve(even, self._coupling_only, _SPRING).at
        surplus = _SPRING * self._held.offsets
        self.has_fold = bool(abs(surplus).max() > _NO_SURPLUS)
        # K times the offsets, in linear theory. The added constant makes their sum zero.
        self._strain = np.linalg.solve(self.laplacian + self.laplacian.max(), surplus)

    def across_edges(self, offsets: Float[np.ndarray, " engine"]) -> Float[np.ndarray, " edge"]:
        first, second = self.edges
        return offsets[first] - offsets[second]

    def holding_angles(self, torques: Float[np.ndarray, " edge"], sign: float = 1.0) -> Holding:
        """Where each edge carries a torque, per unit of K. The sine is taken as linear."""
        if (law := self.batch.coupling_law) == SINE:
            angles = torques if sign > 0 else np.pi - torques
            return Holding(angles, abs(torques) < 1, np.ones_like(torques))  # type: ignore[arg-type]
        return jax.device_get(_holding(law, torques, sign))

    def balanced_offsets(self, coupling: float) -> Float[np.ndarray, " engine"]:
        """About the offsets of the stable orbit. On loops they fit the edges' angles best."""
        first, second = self.edges
        angles = self.holding_angles(self.across_edges(self._strain) / coupling).angle
        flows, size = -self.laplacian[self.edges] * angles, self.batch.engines
        pulls = np.bincount(first, flows, size) - np.bincount(second, flows, size)
        return np.linalg.solve(self.laplacian + self.laplacian.max(), pulls)

    def near(self, coupling: float, offsets: Float[np.ndarray, " engine"]) -> Orbit:
        """The orbit at a coupling whose offsets are about those given."""
        moved = Unknowns.uniform(0, offsets - offsets.mean() - self._held.offsets)
        guess = self._held.plus(1, moved)._replace(log_coupling=np.log(coupling))
        return self._solve(guess, self._coupling_only)

    def holding(self, orbit: Orbit, normal: Unknowns, value: float) -> Orbit:
        """The orbit near another one at which the unknowns' product with `normal` has a value."""
        distance = (value - normal.vector @ orbit.at.vector) / (
            normal.vector @ orbit.tangent.vector
        )
        found = self._solve(orbit.at.plus(distance, orbit.tangent), normal)
        # The tangent keeps pointing the way that it did.
        sense = np.sign(normal.vector @ orbit.tangent.vector)
        return found if sense > 0 else _reversed(found)

    @functools.cached_property
    def fold(self) -> Orbit:
        """The turning point of the branch. Its tangent points on to the saddle.

        A resonance bends the branch to and fro. Then it is the lowest that ends a stable part or,
        if none does, the first.
        """
        strains = self.across_edges(self._strain)
        if not ((most := self.holding_angles(strains).most) > 0).all():
            raise LostOrbit  # some edge would have to pull in a direction in which its law cannot
        for angle in _FIRST_ANGLES:
            coupling = abs(strains / most).max() / angle
            try:
                start = _reversed(self.near(coupling, self.balanced_offsets(coupling)))
            except LostOrbit:
                continue
            if folds := list(self._minima(start)):
                stable = filter(self.ends_stable_part, sorted(folds, key=lambda o: o.at.coupling))
                return folds[0] if len(folds) == 1 else next(stable, folds[0])
        raise LostOrbit

    def ends_stable_part(self, fold: Orbit) -> bool:
        """Whether no multiplier exceeds the 1 that every fold has."""
        return abs(multipliers(self.batch, fold.at)[0]) < 1 + MARGINAL

    def _minima(self, start: Orbit) -> Iterator[Orbit]:
        """The minima of K along the branch, until it has climbed back to where it began."""
        for before, after in itertools.pairwise(self.walk(start)):
            if before.tangent.log_coupling <= 0 < after.tangent.log_coupling:
                yield self.where(lambda orbit: orbit.tangent.log_coupling, before, after)
            if after.at.coupling > start.at.coupling:
                return

    def side(self, saddle: bool) -> Iterator[Orbit]:
        """The fold, and then orbits up from it, on the saddle's side or on the other."""
        return self.walk(self.fold if saddle else _reversed(self.fold))

    def at_coupling(self, coupling: float, saddle: bool) -> Orbit:
        """The orbit on one side of the fold, at a coupling above the fold's."""
        target = np.log(coupling)
        for before, after in itertools.pairwise(self.side(saddle)):
            if after.at.log_coupling >= target:
                return self.where(lambda orbit: orbit.at.log_coupling - target, before, after)
            if after.at.coupling > _FAR * self.fold.at.coupling and after.tangent.log_coupling > 0:
                # Leaping spares the walk any resonances that lie between.
                share = (1 - after.at.coupling / coupling) / after.tangent.log_coupling
                return self.near(coupling, after.at.offsets + share * after.tangent.offsets)
        raise LostOrbit

    def walk(self, orbit: Orbit) -> Iterator[Orbit]:
        """An orbit and those that follow it along its tangent, for as long as they are found."""
        step = _LONGEST_STEP
        yield orbit
        for _ in range(_MOST_STEPS):
            guess = orbit.at.plus(step / self._length(orbit.tangent), orbit.tangent)
            found = solve(self.batch, guess, _normal(orbit))
            bent = found is None or self._length(found.at.plus(-1, guess)) > _MOST_BEND * step
            crossed = found is not None and found.orientation != orbit.orientation
            if (bent or crossed) and step > _SHORTEST_STEP:
                step /= 2
            elif found is None or bent:
                return
            else:
                orbit, step = found, min(2 * step, _LONGEST_STEP)
                yield orbit

    def where(self, function: Callable[[Orbit], float], before: Orbit, after: Orbit) -> Orbit:
        """The orbit between two neighbours at which a function changes its sign."""
        normal = _normal(before)
        known = {normal.vector @ orbit.at.vector: orbit for orbit in (before, after)}

        def orbit_at(place: float) -> Orbit:
            if place not in known:
                nearest = min(known, key=lambda other: abs(other - place))
                known[place] = self.holding(known[nearest], normal, place)
            return known[place]

        ends = min(known), max(known)
        return orbit_at(brentq(lambda x: function(orbit_at(x)), *ends, xtol=_PLACE_TOLERANCE))

    def _length(self, change: Unknowns) -> float:
        angles = np.append(self.across_edges(change.offsets), change.coefficients[1:])
        return float(max(abs(change.log_coupling), abs(angles).max()))

    def _solve(self, guess: Unknowns, normal: Unknowns, spring: float = 0.0) -> Orbit:
        if (found := solve(self.batch, guess, normal, spring)) is None:
            raise LostOrbit
        return found


def _normal(orbit: Orbit) -> Unknowns:
    """The condition that fixes the distance along an orbit's tangent."""
    return jax.tree.map(lambda part: part / np.linalg.norm(orbit.tangent.vector), orbit.tangent)


def _reversed(orbit: Orbit) -> Orbit:
    tangent = jax.tree.map(np.negative, orbit.tangent)
    return orbit._replace(tangent=tangent, orientation=-orbit.orientation)
