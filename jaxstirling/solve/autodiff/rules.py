"""How JAX differentiates a long-run average, in memory that does not grow with simulated time.

A locked orbit is differentiated implicitly, which works in either mode and to any order.
On any other motion, one tangent per parameter is integrated beside the state and averaged
like it. That gives a Jacobian, and reverse mode only has to transpose a product with it.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._checks import is_traced
from ...model.arrays import Mask, PerMember, Tree
from ...model.dynamics import Batch
from .. import sensitivities
from ..driver import settle
from ..options import Method
from ..outcome import Problem, Request
from ..results import Diagnostics, Performance
from ..sensitivities import Directions
from . import implicit
from .implicit import Values

Results: TypeAlias = tuple[Performance, Diagnostics]

# Tangents integrated together. This holds all the parameters of a pair, and bounds the memory.
_GROUP = 16

_NO_SECOND_DERIVATIVE = (
    "Second derivatives of average() are offered on locked orbits only. This motion is drifting, "
    "stalled, uncoupled, or too close to stalling or unlocking for its orbit to be solved. "
    'Try start="locked" or a stronger coupling, or take finite differences of the gradient.'
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def long_run_results(method: Method, batch: Batch, request: Request) -> Results:
    """The results of a batch of one member, differentiable in its parameters."""
    solution = settle(Problem(batch, request, {}), method)
    return solution.performance, solution.diagnostics


@functools.partial(long_run_results.defjvp, symbolic_zeros=True)
def _(
    method: Method, primals: tuple[Batch, Request], tangents: tuple[Batch, Request]
) -> tuple[Results, Results]:
    (batch, request), (batch_change, _) = primals, tangents
    changes = {
        name: change
        for name, change in batch_change.differentiable().items()
        if not isinstance(change, SymbolicZero)
    }
    if not changes:
        results = long_run_results(method, batch, request)
        return results, _zeros(results)
    problem = Problem(batch, request, sensitivities.unit_directions(batch, sorted(changes)))
    few = batch.engines <= 2 and sensitivities.count(problem.directions) <= _GROUP
    (performance, diagnostics), change = (_in_one_pass if few else _orbit_first)(
        problem, method, changes
    )
    return (performance, diagnostics), (change, _zeros(diagnostics))


def _in_one_pass(problem: Problem, method: Method, changes: Values) -> tuple[Results, Performance]:
    """With so few parameters, one pass with tangents serves every kind of motion."""
    solution, batch = settle(problem, method), problem.batch
    values = {name: batch.differentiable()[name] for name in changes}
    performance, jacobian = _with_curvature(
        values, batch, (solution.performance, solution.diagnostics), solution.derivatives
    )
    return (performance, solution.diagnostics), _product(jacobian, changes)


def _orbit_first(problem: Problem, method: Method, changes: Values) -> tuple[Results, Performance]:
    """Differentiate the orbit if the member is on one, and integrate tangents only if not."""
    batch, request, directions = problem
    solution = settle(Problem(batch, request, {}), method)
    values = {name: batch.differentiable()[name] for name in changes}
    orbit = implicit.matching_orbit(values, batch, solution.performance, solution.diagnostics)
    performance, change = implicit.along(values, changes, batch, solution.performance, orbit)
    diagnostics = solution.diagnostics._replace(gradient_error=orbit.derivative_error)
    # Outside a trace, the tangents need not even be compiled for a member on its orbit.
    if is_traced(orbit.elsewhere) or orbit.elsewhere.any():
        # This is the run that a sweep makes, so the two give up alike.
        jacobian, error = _integrated_jacobian(
            Problem(batch, request._replace(wanted=orbit.elsewhere), directions), method
        )
        refusal = _refuse_derivative(values, orbit.elsewhere)
        performance, jacobian = _plus((performance, jacobian), refusal)
        change = jax.tree.map(jnp.add, change, _product(jacobian, changes))
        error = jnp.where(orbit.found, orbit.derivative_error, error)
        diagnostics = diagnostics._replace(gradient_error=error)
    return (performance, diagnostics), change


def _integrated_jacobian(problem: Problem, method: Method) -> tuple[Performance, PerMember]:
    """The derivatives along any number of directions, a group at a time, and their error."""
    count = sensitivities.count(problem.directions)

    def group(directions: Directions) -> tuple[Performance, PerMember]:
        solution = settle(problem._replace(directions=directions), method)
        return solution.derivatives, solution.diagnostics.gradient_error

    def grouped(changes: np.ndarray) -> np.ndarray:
        padding = [(0, -count % _GROUP)] + [(0, 0)] * (changes.ndim - 1)
        return np.pad(changes, padding).reshape(-1, _GROUP, *changes.shape[1:])

    if count <= _GROUP:
        return group(problem.directions)
    groups = jax.tree.map(grouped, problem.directions)
    found, errors = _map(group, groups, traced=is_traced(lax.stop_gradient(problem)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found), errors.max(0)


def _map(function: Callable[[Directions], Tree], groups: Directions, traced: bool) -> Tree:
    """`lax.map`, except that outside a trace it reuses the function's compiled program."""
    if traced:
        return lax.map(function, groups)
    found = [
        function({name: changes[number] for name, changes in groups.items()})
        for number in range(sensitivities.count(groups))
    ]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


@jax.jit
def _product(jacobian: Performance, changes: Values) -> Performance:
    """The Jacobian along the unit directions, times a change of the parameters."""
    flat = jnp.concatenate([changes[name].ravel() for name in sorted(changes)])
    return jax.tree.map(lambda columns: jnp.tensordot(flat, columns, 1), jacobian)


def _zeros(tree: Tree) -> Tree:
    def zero(value: Array) -> np.ndarray:
        floating = jnp.issubdtype(value.dtype, jnp.floating)
        return np.zeros(value.shape, value.dtype if floating else jax.dtypes.float0)

    return jax.tree.map(zero, tree)


@jax.jit
def _plus(tree: Tree, number: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf + number, tree)


@jax.custom_jvp
def _with_curvature(
    values: Values, batch: Batch, results: Results, jacobian: Performance
) -> tuple[Performance, Performance]:
    """The performance and its Jacobian as given. Only if differentiated does it solve the orbit."""
    performance, _ = results
    return performance, jacobian


@_with_curvature.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (values, *constants), (changes, *_) = primals, tangents
    batch, (performance, diagnostics), jacobian = lax.stop_gradient(constants)
    orbit = implicit.matching_orbit(values, batch, performance, diagnostics)
    directions = sensitivities.unit_directions(batch, sorted(values))

    def both(values: Values) -> tuple[Performance, Performance]:
        along = functools.partial(
            implicit.along, values, batch=batch, performance=performance, orbit=orbit
        )
        solved, slopes = jax.vmap(along, out_axes=(None, 0))(directions)
        found = solved, implicit.with_derivatives_of(jacobian, slopes)
        return _plus(found, _refuse_derivative(values, orbit.elsewhere))

    return jax.jvp(both, (values,), (changes,))


@jax.custom_jvp
def _refuse_derivative(values: Values, refused: Mask) -> Array:
    """Zero, whose derivative with respect to the values raises an error where `refused`."""
    return jnp.zeros(())


@_refuse_derivative.defjvp
def _(primals: tuple[Values, Mask], tangents: tuple[Values, Mask]) -> tuple[Array, Array]:
    (_, (refused,)), (changes, _) = primals, tangents
    slope = jnp.where(refused, jnp.nan, 0.0)
    if is_traced(refused):
        slope = eqx.error_if(slope, refused, _NO_SECOND_DERIVATIVE)
    elif refused:
        raise NotImplementedError(_NO_SECOND_DERIVATIVE)
    return jnp.zeros(()), slope * sum(change.sum() for change in changes.values())
