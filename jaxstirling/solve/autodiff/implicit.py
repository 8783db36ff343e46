"""Derivatives of a locked member's results, by the implicit function theorem on its orbit."""

from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...model.arrays import Mask, PerMember, Tree, choose, like
from ...model.dynamics import Batch
from ...model.scales import Scales
from .. import sensitivities
from ..averaging.regime import Regime
from ..periodic import harmonic_balance
from ..periodic.aliasing import Means
from ..periodic.harmonic_balance import Series
from ..results import Diagnostics, Performance, performance_of

Values: TypeAlias = dict[str, Array]  # of the parameters that vary; see `Batch.differentiable`

# 23 harmonics, which resolve an orbit whose speed varies by half of itself.
_POINTS = 48
_TOLERANCE = 1e-9  # of the iterations; far below what any derivative is promised to
_USABLE = 1e-6  # the orbit's error, beyond which tangents are integrated in its place
# The normal modes take an N × N eigenproblem, which at this size costs as much as the integration.
_MOST_ENGINES = 1024
# The orbit is the member's if their means agree within ten times the member's error estimate, or
# within a hundred times the orbit's tolerance.
_ERROR_FACTOR, _AGREEMENT = 10, 100 * _TOLERANCE


class MatchingOrbit(NamedTuple):
    """The locked orbit of a single member."""

    series: Series | None
    found: Mask
    elsewhere: Mask  # whether the member has a result, but not on this orbit
    derivative_error: PerMember


@jax.jit
def matching_orbit(
    values: Values, batch: Batch, performance: Performance, diagnostics: Diagnostics
) -> MatchingOrbit:
    """Solve for the orbit through the member's final state, and compare their means.

    Of `values`, only the names matter.
    """
    batch = lax.stop_gradient(batch)
    locked = diagnostics.regime == Regime.LOCKED.value
    alive = diagnostics.regime != Regime.FAILED.value
    if batch.engines > _MOST_ENGINES:
        return MatchingOrbit(None, jnp.zeros_like(locked), alive, diagnostics.gradient_error)
    speed, tolerance = performance.omega.mean(0), jnp.where(locked, _TOLERANCE, jnp.inf)

    def improve(_: int, found: tuple[Series, Array]) -> tuple[Series, Array]:
        series, _error = found
        return harmonic_balance.solve(batch, series, tolerance)

    # The second pass starts with a better stiffness, which matters near a pair's fold.
    guess = harmonic_balance.through(diagnostics.final_state, speed, _POINTS)
    series, error = lax.fori_loop(0, 2 if batch.engines == 2 else 1, improve, (guess, tolerance))
    if not batch.built_in:
        error += _aliasing_error(values, batch, series, tolerance)
    solved = harmonic_balance.means(batch, series)
    slack = _ERROR_FACTOR * diagnostics.error + _AGREEMENT
    agrees = abs(solved.omega[0] - speed) <= slack * abs(speed)
    if batch.engine.has_heat:
        agrees &= abs(solved.heat - performance.heat) <= slack * abs(performance.heat)
    found = locked & agrees & (error < _USABLE)
    # Differentiating the highest harmonic multiplies its error by about its number.
    return MatchingOrbit(series, found, alive & ~found, _POINTS / 2 * error + _TOLERANCE)


def _aliasing_error(
    values: Values, batch: Batch, series: Series, tolerance: PerMember
) -> PerMember:
    """What the orbit's points miss in its means, or in their derivative by all the values."""

    def means(batch: Batch, _: None) -> tuple[Means, None]:
        return Means.of(batch, harmonic_balance.implicit(batch, series, tolerance)), None

    direction = {name: jnp.ones((1, *value.shape)) for name, value in values.items()}
    found, changes, _ = sensitivities.with_derivatives(means, batch, direction, None, None)
    scales, forcing = Scales.of(batch), sensitivities.forcing(batch, direction)
    missed = found.derivative_error(cast(Means, changes), batch, scales, forcing)
    return found.error(batch, scales) + jnp.max(missed, 0) / (_POINTS / 2)


@jax.jit
def along(
    values: Values, changes: Values, batch: Batch, performance: Performance, orbit: MatchingOrbit
) -> tuple[Performance, Performance]:
    """`performance` with the orbit's derivatives of every order, and its change along `changes`.

    Those are zero if the orbit was not found.
    """
    if (series := orbit.series) is None:
        return performance, jax.tree.map(jnp.zeros_like, performance)

    def on_orbit(values: Values) -> Performance:
        # Selecting on the way in as well keeps a missing orbit's NaN out of reverse mode.
        values = choose(orbit.found, values, lax.stop_gradient(values))
        varied = lax.stop_gradient(batch).with_parameters(values)
        solved = harmonic_balance.implicit(
            varied, series, jnp.where(orbit.found, _TOLERANCE, jnp.inf)
        )
        means = harmonic_balance.means(varied, solved)
        found = performance_of(varied, means, orbit.found, jnp.zeros_like(means.omega, bool))
        return jax.tree.map(lambda x: jnp.where(like(orbit.found, x), x, 0), found)

    solved, change = jax.jvp(on_orbit, (values,), (changes,))
    return with_derivatives_of(performance, solved), change


def with_derivatives_of(values: Tree, others: Tree) -> Tree:
    """A tree with the first one's values, and the second one's derivatives."""
    return jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), values, others)
