"""The Adams method for users of `diffrax.diffeqsolve`.

The method of `stepping/adams.py` assumes that its eight stored accelerations lie one step apart.
diffrax does not promise that: even `ConstantStepSize` changes the step if `dt0` does not divide the
span. It also samples between steps. So this solver rebuilds the history when the step changes, and
interpolates with the polynomial through that history.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from .._checks import InputError, require_x64
from ..model.state import State
from .stepping import adams
from .stepping.adams import BASIS, DEPTH, NODES, Time

# A step that changes by less than this share, as by rounding, only stretches the history to first
# order. What that leaves out is the square of seven times this share.
_SAME_STEP = 1e-8
# The steps no longer follow the motion once the part of the acceleration that they barely resolve
# moves a crank by so many radians in a step. At the paper's values that ends steps from 8 on,
# whose error would exceed 5e-4.
_UNRESOLVED_ANGLE = 0.02
# How the history changes as its spacing grows.
_STRETCH = NODES[:, None] * np.array([p.deriv()(NODES) for p in BASIS]).T
# The coefficients of each polynomial's first and second integral, highest power first.
_INTEGRALS = [np.array([p.integ(m).coef[::-1] for p in BASIS]).T for m in (1, 2)]


class _Memory(NamedTuple):
    history: Float[Array, "past ..."]  # the accelerations, newest first
    step: Float[Array, ""]  # their spacing; negative if time runs backward


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """The motion within a step, as accurate as at its ends."""

    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y1: State
    memory: _Memory

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> State:  # type: ignore[override]
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        (history, h), (theta, omega) = self.memory, self.y1
        lag = (t0 - self.t1) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        once, twice = (
            jnp.tensordot(jnp.vander(lag[None], len(x))[0] @ x, history, 1) for x in _INTEGRALS
        )
        return State(theta + h * (lag * omega + h * twice), omega + h * once)


class Adams(diffrax.AbstractSolver):
    """The package's own method for `diffrax.diffeqsolve`: eighth order, one evaluation per step.

    Give it a `State` whose vector field has dθ/dt = ω, and constant steps. At the paper's values
    `dt0=2` is accurate to about 1e-8. It has no error estimate, so compare with half the step.

    The field must be smooth in time, from seven steps before `t0` on. A change of step is allowed,
    and costs 32 evaluations. The state turns NaN if the steps are far too long for the motion or
    for its damping, or if dθ/dt is not ω.

    >>> import diffrax
    >>> term, start = diffrax.ODETerm(js.vector_field), js.State(np.zeros(2), np.full(2, 0.08))
    >>> end = diffrax.diffeqsolve(term, js.Adams(), 0, 500, 2.0, start, js.System()).ys
    >>> bool(np.allclose(end.theta, js.simulate(js.System(), [0, 500], start).theta[-1]))
    True
    """

    term_structure: ClassVar[type] = diffrax.ODETerm
    interpolation_cls: ClassVar[type] = _Interpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return DEPTH

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: State, args: object) -> State:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: State, args: object
    ) -> _Memory:
        require_x64()
        if not (isinstance(y0, State) and all(hasattr(part, "shape") for part in y0)):
            raise InputError(
                f"Adams needs a State of two arrays as y0, got {jax.tree.structure(y0)}; "
                "for any other state take a general solver, such as diffrax.Tsit5()"
            )
        history = adams.Adams().init(terms, t0, t1, y0, args)
        return _Memory(jnp.stack(history), jnp.asarray(terms.contr(t0, t1), float))

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: State,
        args: object,
        solver_state: _Memory,
        made_jump: ArrayLike,
    ) -> tuple[State, None, dict[str, Any], _Memory, Any]:
        (history, spacing), h = solver_state, jnp.asarray(terms.contr(t0, t1), float)
        same = abs(h - spacing) < _SAME_STEP * abs(spacing)
        # Under `vmap`, a member that has finished takes steps of zero, which are thrown away.
        changed = ~same & (h != 0)
        # Although it is tiny, this makes the derivatives by the times of the steps right.
        growth = jnp.where(same, h, 1) / jnp.where(same, spacing, 1) - 1
        history += growth * jnp.tensordot(_STRETCH, history, 1)

        def rebuilt() -> Array:
            return jnp.where(changed, self.init(terms, t0, t1, y0, args).history, history)

        history = lax.cond(unvmap_any(changed), rebuilt, lambda: history)
        y1 = adams.extrapolated(y0, tuple(history), h)
        rate = terms.vf(t1, y1, args)
        memory = _Memory(jnp.concatenate([rate.omega[None], history[:-1]]), h)

        resolved = h**2 * abs(adams.roughness(tuple(memory.history))) < _UNRESOLVED_ANGLE
        sound = resolved & (rate.theta == y1.omega) & ~jnp.asarray(made_jump)
        y1 = jax.tree.map(lambda part: part * jnp.where(sound, 1.0, jnp.nan), y1)
        return y1, None, {"y1": y1, "memory": memory}, memory, diffrax.RESULTS.successful
