"""A system's parameters as a function of time, and the moments at which they jump.

A function jumps, or has a kink, only where one of its operations changes branch: a comparison
turns over, a `floor` goes up, a `maximum` changes sides. Each such operation has a *switching
function*, which passes through a fixed level at that moment (Hairer, Nørsett and Wanner, section
II.6). Bisection finds the moment, and the implicit function theorem gives its derivatives.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ..._checks import InputError
from ...model.arrays import PerEngine
from ...model.dynamics import Batch
from ...model.state import Crank
from ...model.system import System, checked_system
from ...runtime.jaxprs import Expression

Instant = Float[Array, ""]
Packed = Float[Array, "4 engine 1"]  # the fields of a `Motion`

# A jump is bracketed to this share of the margin, which is about the rounding of the time.
_BRACKET = 1 / 8
# A function that changes this many times more than its slope explains has jumped. The factor
# allows for the rounding of the function's own terms.
_SMOOTH = 1000
# Two switches move together if their rates differ by less than this share, which rounding explains.
_SAME_RATE = 1e-9


class Motion(NamedTuple):
    """What is integrated: each engine's state, and its work and heat since the start."""

    theta: PerEngine
    omega: PerEngine
    work: PerEngine
    heat: PerEngine

    def packed(self) -> Packed:
        """As one array for the solver, whose steps then need far fewer kernels."""
        return jnp.stack(self)


def motion_field(t: ArrayLike, packed: Packed, batch: Batch) -> Packed:
    crank = Crank.at(*packed[:2])
    power = batch.load_torque(crank.omega) * crank.omega
    return Motion(crank.omega, batch.acceleration(crank), power, batch.heat_intake(crank)).packed()


class Switches(NamedTuple):
    """The operations that can change branch, at one moment."""

    branch: Float[Array, " switch"]  # constant between two changes
    function: Float[Array, " switch"]  # smooth across a change; constant if it is not known


class StepEnd(NamedTuple):
    time: Instant  # at a jump, it has that jump's derivatives by the parameters
    at_jump: Bool[Array, ""] | bool  # plain `False` if there can be none


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditions:
    """A batch of one member at every moment."""

    leaves: Expression
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})

    @classmethod
    def steady(cls, system: System) -> "Conditions":
        leaves, structure = jax.tree.flatten(Batch.of(system))
        return cls(Expression.constant(leaves), structure)

    @classmethod
    def scheduled(cls, schedule: Callable[[Instant], System], engines: int) -> "Conditions":
        """Trace a user's schedule, and check what it returns."""
        if not callable(schedule):
            raise InputError(
                "schedule must be a function of the time, such as lambda t: "
                f"system.replace(coupling=1e-9 * t); got {type(schedule).__name__}"
            )

        def batch_at(t: Instant) -> Batch:
            system = schedule(t)
            if not isinstance(system, System):
                raise InputError(f"schedule must return a System, got {type(system).__name__}")
            if len(system.loads) != engines:
                raise InputError(
                    f"schedule must keep the {engines} engines of system, got {len(system.loads)}"
                )
            return Batch.of(checked_system(system))

        try:
            traced, batch = jax.make_jaxpr(batch_at, return_shape=True)(np.float64(0))
        except (
            jax.errors.ConcretizationTypeError,
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
        ) as error:
            raise InputError(
                "schedule is traced by JAX, so it cannot use the time in an if, or in functions of "
                "math or NumPy. Write jnp.where(t < 1000, before, after), jnp.exp or jnp.interp."
            ) from error
        return cls(Expression.of(traced), jax.tree.structure(batch))

    def at(self, t: Instant) -> Batch:
        return jax.tree.unflatten(self.structure, self.leaves(t))

    def allow(self, t: Instant, state: Motion) -> Bool[Array, ""]:
        """Whether the parameters and a state lie in the model's range at some moment."""
        batch = self.at(t)
        in_range = (abs(state.omega) < batch.engine.speed_limit()) & jnp.isfinite(state.theta)
        return batch.valid()[0] & in_range.all()

    def can_change(self) -> bool:
        return any(operation.follows_time for operation in self.leaves.operations)

    def can_jump(self) -> bool:
        return jax.eval_shape(_switches_at, self.leaves, np.float64(0)).branch.size > 0

    def end_of_step(self, t0: Instant, t1: Instant, margin: Instant) -> StepEnd:
        """`t1`, or the first jump or kink before it, found by bisection.

        Both ends are looked at a `margin` late, so that a jump at `t0` lies behind, and one at
        `t1` counts, on whichever side of them rounding has put it.
        """
        if not self.can_jump():
            return StepEnd(t1, False)
        fixed = lax.stop_gradient(self.leaves)
        present = _switches_at(fixed, t0 + margin).branch

        def changed(t: Instant) -> Bool[Array, " switch"]:
            return abs(_switches_at(fixed, t).branch - present) > 0  # false for NaN

        def halved(bracket: tuple[Instant, Instant]) -> tuple[Instant, Instant]:
            before, after = bracket
            middle = (before + after) / 2
            beyond = changed(middle).any()
            return jnp.where(beyond, before, middle), jnp.where(beyond, middle, after)

        found = changed(t1 + margin).any()
        _, jump = lax.while_loop(
            lambda bracket: found & (bracket[1] - bracket[0] > _BRACKET * margin),
            halved,
            (t0 + margin, t1 + margin),
        )
        return StepEnd(jnp.where(found, jump + self._delay(jump, changed(jump), margin), t1), found)

    def _delay(self, jump: Instant, changed: Bool[Array, " switch"], margin: Instant) -> Instant:
        """Zero, with the derivatives of the time of a jump, by the implicit function theorem."""

        def functions(t: Instant) -> Float[Array, " switch"]:
            return _switches_at(self.leaves, t).function

        level, slope = jax.jvp(functions, (jump,), (jnp.ones_like(jump),))
        # A switch whose own function jumps here is an effect of the jump, and not its cause.
        gap = abs(level - functions(jump - margin))
        causes = changed & (slope != 0) & (gap <= _SMOOTH * abs(slope) * margin)
        delays = (lax.stop_gradient(level) - level) / jnp.where(causes, slope, 1)
        return _common(delays, causes)


@jax.custom_jvp
def _common(values: Float[Array, " switch"], among: Bool[Array, " switch"]) -> Instant:
    """The value that some entries share. Its derivative is NaN if they move apart."""
    return jnp.where(among.any(), values[among.argmax()], 0)


@_common.defjvp
def _(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    (values, among), (rates, _) = primals, changes
    rate = _common(rates, among)
    apart = among & (abs(rates - rate) > _SAME_RATE * abs(rate))
    return _common(values, among), jnp.where(apart.any(), jnp.nan, rate)


def _switches_at(leaves: Expression, t: ArrayLike) -> Switches:
    values, found = leaves.values(t), [(jnp.zeros(0), jnp.zeros(0))]
    for operation in leaves.operations:
        inputs = [values[slot] for slot in operation.inputs]
        # An operation on whole numbers alone can change only when an earlier switch does.
        if operation.follows_time and any(map(_is_real, inputs)):
            found += _switches(operation.name, inputs, [values[s] for s in operation.outputs])
    flat = [[x.astype(float).ravel() for x in jnp.broadcast_arrays(*pair)] for pair in found]
    return Switches(*map(jnp.concatenate, zip(*flat, strict=True)))


def _is_real(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _sides(a: Array, b: ArrayLike = 0.0) -> list[tuple[Array, Array]]:
    # Equality holds for an instant, so it does not matter on which side it counts.
    return [(a < b, a - b)]


def _in_table(table: Array, x: Array) -> list[tuple[Array, Array]]:
    return _sides(table.reshape(-1, 1), x.reshape(1, -1))


_BY_SIDES: dict[str, Callable[..., list[tuple[Array, Array]]]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min"), _sides),
    **dict.fromkeys(("abs", "sign"), _sides),
    "clamp": lambda low, x, high: _sides(x, low) + _sides(x, high),
    "searchsorted": _in_table,
}


def _switches(name: str, inputs: list[Array], outputs: list[Array]) -> list[tuple[Array, Array]]:
    """An operation's branches, each with its switching function."""
    if name in _BY_SIDES:
        return _BY_SIDES[name](*(x.astype(float) for x in inputs))
    if name in ("eq", "ne"):
        return []
    if name == "rem":
        (dividend, divisor), (remainder,) = inputs, outputs
        return [(jnp.round((dividend - remainder) / divisor), dividend / divisor)]
    whole = [x for x in outputs if jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool]
    if name in ("floor", "ceil", "round") or (name == "convert_element_type" and whole):
        return [(outputs[0], inputs[0])]
    return [(x, jnp.zeros(x.shape)) for x in whole]
