"""A multistep method for second-order systems, as a diffrax solver."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from math import comb
from typing import Any, ClassVar, TypeAlias

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...model.arrays import NumPyOrJax, PerEngine
from ...model.state import State
from ..layout.base import History

# Accelerations remembered, and the order. Each further one halves the stable step.
DEPTH = 8
Time: TypeAlias = float | Array | np.ndarray


def _reciprocal(series: list[Fraction]) -> list[Fraction]:
    result = [1 / series[0]]
    for n in range(1, len(series)):
        result.append(-sum(series[j] * result[n - j] for j in range(1, n + 1)) / series[0])
    return result


def _on_history(differences: list[Fraction]) -> list[float]:
    """Turn weights of backward differences into weights of the values themselves."""
    return [
        float((-1) ** j * sum(comb(m, j) * weight for m, weight in enumerate(differences)))
        for j in range(DEPTH)
    ]


def _weights() -> tuple[list[float], list[float]]:
    """Weights for the speed and the angle, from their generating series in ∇.

    The speed takes Adams–Bashforth's. The angle's are chosen so that its second
    difference follows Störmer's method one order higher, which cancels the speed's
    leading error. The torque depends far more on the angle than on the speed.
    """
    moulton = _reciprocal([Fraction(1, n + 1) for n in range(DEPTH + 1)])
    cowell = [sum(moulton[j] * moulton[n - j] for j in range(n + 1)) for n in range(DEPTH + 1)]
    bashforth = list(np.cumsum(np.array(moulton[:DEPTH])))
    stormer = list(np.cumsum(np.array(cowell)))
    # stormer = (1 − ∇) · bashforth + ∇ · angle
    padded = [*bashforth, Fraction(0)]
    angle = [stormer[n + 1] - padded[n + 1] + padded[n] for n in range(DEPTH)]
    return _on_history(bashforth), _on_history(angle)


_SPEED, _ANGLE = _weights()
_HIGHEST_DIFFERENCE = [float((-1) ** j * comb(DEPTH - 1, j)) for j in range(DEPTH)]
# The times of the history, in steps from now, and the Lagrange polynomial of each.
NODES = -np.arange(DEPTH, dtype=float)
BASIS = [np.polynomial.Polynomial.fit(NODES, unit, DEPTH - 1).convert() for unit in np.eye(DEPTH)]
# These integrate the polynomial through the history once and twice, from now back to each node.
_ONCE, _TWICE = (np.array([p.integ(m)(NODES) for p in BASIS]).T for m in (1, 2))


def _combine(weights: Iterable[NumPyOrJax], history: Iterable[Array]) -> Array:
    # The newest value comes last, so that the rest of the sum need not wait for it.
    terms = [weight * value for weight, value in zip(weights, history, strict=True)]
    return sum(terms[-2::-1], terms[-1])


class Adams(diffrax.AbstractSolver):
    """An explicit eighth-order method with one evaluation per step.

    The state is a `State` whose vector field has dθ/dt = ω. Steps must all be equal. A
    step may be an array that broadcasts against the state, one for each member. Nothing is
    checked here; the public `Adams` of `solve/constant_steps.py` adds the checks.
    """

    # Each gains two orders in the step, so four match the method's own.
    start_up_sweeps: int = 4

    term_structure: ClassVar[type] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return DEPTH

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: State, args: object) -> State:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: State, args: object
    ) -> History:
        """Find the history that leads to `y0`, by Picard iteration from free flight."""
        h, dtype = terms.contr(t0, t1), y0.omega.dtype
        back = -np.arange(DEPTH, dtype=dtype).reshape(-1, *[1] * y0.omega.ndim)
        once, twice = (
            matrix.T.astype(dtype).reshape(DEPTH, *back.shape) for matrix in (_ONCE, _TWICE)
        )

        def at_node(lag: NumPyOrJax, once: NumPyOrJax, twice: NumPyOrJax, history: Array) -> Array:
            theta = y0.theta + h * (lag * y0.omega + h * _combine(twice, history))
            omega = y0.omega + h * _combine(once, history)
            return terms.vf(t0 + lag * (t1 - t0), State(theta, omega), args).omega

        def sweep(_: int, history: Array) -> Array:
            return jax.vmap(at_node, in_axes=(0, 1, 1, None))(back, once, twice, history)

        empty = jnp.zeros((DEPTH, *y0.omega.shape), dtype)
        return tuple(lax.fori_loop(0, self.start_up_sweeps, sweep, empty))

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: State,
        args: object,
        solver_state: History,
        made_jump: ArrayLike,
    ) -> tuple[State, None, dict[str, State], History, Any]:
        y1 = extrapolated(y0, solver_state, terms.contr(t0, t1))
        history = (terms.vf(t1, y1, args).omega, *solver_state[:-1])
        return y1, None, {"y0": y0, "y1": y1}, history, diffrax.RESULTS.successful


def extrapolated(state: State, history: History, h: Time) -> State:
    """The state one step later."""

    def angle(theta: Array, omega: Array, *past: Array) -> Array:
        return theta + h * (omega + h * _combine(_ANGLE, past))

    def speed(omega: Array, *past: Array) -> Array:
        return omega + h * _combine(_SPEED, past)

    return State(
        jax.tree.map(angle, state.theta, state.omega, *history),
        jax.tree.map(speed, state.omega, *history),
    )


def roughness(history: History) -> PerEngine:
    """The highest difference of the accelerations: the part that the steps barely resolve."""
    return jax.tree.map(lambda *past: _combine(_HIGHEST_DIFFERENCE, past), *history)
