"""The locked orbit of one engine or a pair, which is the answer for any member that it traps."""

from typing import NamedTuple

from ...model.arrays import Mask, PerMember
from ...model.dynamics import Batch
from ...model.observables import Observables
from ...model.scales import Scales
from ...model.state import State
from ...model.trig import wrap
from .. import sensitivities
from ..accuracy import Estimate, derivative_tolerance, rounding_error
from ..layout.base import current
from ..outcome import Problem
from ..pool import Pool, Work
from ..sensitivities import Directions
from . import harmonic_balance, trapping_region
from .aliasing import Means
from .trapping_region import Guess, TrappingRegion

MOST_ENGINES = 2
# Phases at which the orbit is resolved. Its nine harmonics reach the default rtol wherever the
# ripple is small enough for a trapping region.
_POINTS = 20
# Of rtol, for the last correction. The orbit's error is twice that, which leaves most to
# truncation.
_SHARE = 1 / 8
# Differentiating the highest harmonic multiplies its error by about its number.
_DERIVATIVE_FACTOR = _POINTS / 2


class LockedOrbit(NamedTuple):
    """Each member's orbit. It counts only where its trapping region exists."""

    region: TrappingRegion
    estimate: Estimate
    state: State  # a point on it


def locked_orbits(problem: Problem, scales: Scales, start: State, wanted: Mask) -> LockedOrbit:
    """Solve for the orbits of those wanted members that may come to be trapped."""
    batch, request, directions = problem
    guess = trapping_region.first_guess(batch, scales, start)
    members = batch, directions, scales, request.rtol, guess
    unknown = Estimate.unknown(batch, sensitivities.count(directions))
    none = LockedOrbit(TrappingRegion.nowhere(start), unknown, start)
    # An orbit is solved in a single round.
    work = Work(lambda _: (), lambda these, lanes, busy: (lanes, _solve(*these), busy))
    pool = Pool.of(work, members, wanted & guess.promising, none, current().tile(batch.members))
    return pool.run(work, members).results


def _solve(
    batch: Batch, directions: Directions, scales: Scales, rtol: PerMember, guess: Guess
) -> LockedOrbit:
    uniform = harmonic_balance.uniform(guess.speed, guess.offsets, _POINTS)
    orbit, error = harmonic_balance.solve(batch, uniform, _SHARE * rtol)

    def means(batch: Batch, _: None) -> tuple[Means, None]:
        solved = harmonic_balance.implicit(batch, orbit, _SHARE * rtol) if directions else orbit
        return Means.of(batch, solved), None

    values, changes, _ = sensitivities.with_derivatives(means, batch, directions, None, None)
    error += rounding_error(Observables.from_rows(values.own, batch), batch, scales)
    error += values.error(batch, scales)
    estimate = Estimate.unknown(batch, sensitivities.count(directions))
    estimate, solved = estimate._replace(means=values.own, error=error), error <= rtol
    if changes is not None:
        forcing = sensitivities.forcing(batch, directions)
        missed = estimate.derivative_error + values.derivative_error(
            changes, batch, scales, forcing
        )
        solved &= (missed <= derivative_tolerance(rtol)[None]).all(0)
        estimate = estimate._replace(
            derivatives=changes.own, derivative_error=missed + _DERIVATIVE_FACTOR * error[None]
        )
        if changes.refined is not None:
            estimate = estimate._replace(row_errors=abs(changes.refined - changes.own))
    crank = harmonic_balance.cranks(orbit)
    region = trapping_region.around(batch, scales, orbit, solved)
    return LockedOrbit(region, estimate, State(wrap(crank.theta[0]), crank.omega[0]))
