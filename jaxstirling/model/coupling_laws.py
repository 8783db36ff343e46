"""The law of an edge: its torque per unit of K, as a function of its angle and its speed.

The sine is a spring, and "viscous" is a damper. What the solver must know of a user's function it
finds by sampling: how large and how steep it is, and at which angle it carries a given torque.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import InputError
from ..runtime.tracing import (
    ENTRY,
    outside_any_trace,
    reads_first_argument,
    require_forward_derivative,
    trace,
)
from .arrays import TINY, Mask, Parameter, PerEngine, PerMember, conformed, like
from .laws import Law, checked_law, law_name
from .state import Crank
from .trig import TURN
from .units import Units

CouplingFunction: TypeAlias = Callable[[Array, Array], Array]

_NAME = "coupling_law(angle, speed)"

# A table of a law has this many angles, 0 among them. It resolves some tens of harmonics.
_TABLE = TURN * np.arange(-128, 128) / 256
# Of equally high peaks the one nearest to 0 is meant. This handicap per radian, as a share of the
# law's size, outweighs what the table's spacing takes from a peak.
_HANDICAP = 2e-3
# Every member's sizes are sampled, so these are few. A prime number of angles lets no low harmonic
# hide, and the speeds include 0, at which a clutch is steepest.
_SIZED_ANGLES, _SIZED_SPEEDS = TURN * np.arange(-15, 16) / 31, np.linspace(-1, 1, 5)
# The ripple makes the speeds of two cranks differ by up to about this share of their free speed.
_RIPPLE = 0.15
# A damper alone can hold engines whose free speeds are closer than this on an unstable orbit.
_ALIKE = 1e-2
# A user's function is tried at these speeds, which span those of dimensionless engines and of rigs.
# It must be finite up to `_SLOW`, since the ripple of any two engines differs by that much.
_TRIED_SPEEDS, _SLOW = np.append(0, np.outer([1, -1], np.geomspace(1e-4, 10, 11))), 4e-3
# Two values differ if they do by this share of the largest. Rounding stays far below it.
_DIFFERENT = 1e-7


class LawSizes(NamedTuple):
    """Bounds on a law over the states that a member is expected to visit."""

    torque: PerMember | float
    stiffness: PerMember | float  # of its slope in the angle
    drag: PerMember | float  # of its slope in the speed
    gathers: Mask | bool  # whether it is like a spring or a damper, and so drives no cranks apart


class Holding(NamedTuple):
    """Where a law carries a steady torque, on the rising flank of its highest peak."""

    angle: Array  # that of the peak, if the torque is too much
    holds: Array
    most: Array  # the size of the largest torque that it can carry in that direction


@dataclasses.dataclass(frozen=True)
class CouplingLaw(Law):
    """An edge's torque per unit of K."""

    has_damper: bool = False  # whether it depends on the speed

    @property
    def has_spring(self) -> bool:
        """Whether its torque at equal speeds depends on the angle, so that it can hold a load."""
        if self.built_in:
            return self == SINE
        with outside_any_trace():
            return bool(np.ptp(self(jnp.asarray(_TABLE), jnp.zeros(len(_TABLE)))) > 0)

    @property
    def si_unit(self) -> str:
        """That of K. A user's function returns a pure number."""
        return ("N m", "N m s")[self.exponent or 0]

    def units(self, units: Units) -> Units:
        """An engine's units, with that of K under this law."""
        per_speed = units.torque / units.speed if self.exponent else units.torque
        return units._replace(coupling=per_speed)

    def __call__(self, angle: Array, speed: Array) -> Array:
        angle, speed = jnp.broadcast_arrays(angle, speed)
        return conformed(self.function(angle, speed), angle, speed)

    def between(self, first: Crank, second: Crank) -> Array:
        """The law on the edge from one crank to another."""
        if self == SINE:
            return sin_difference(first, second)
        return self(first.theta - second.theta, first.omega - second.omega)

    def sizes(self, free: PerEngine) -> LawSizes:
        """For engines with these free speeds."""
        fastest, gap = abs(free).max(0), jnp.ptp(free, axis=0)
        spread, unlike = gap + _RIPPLE * fastest, gap > _ALIKE * fastest
        if self == VISCOUS:
            return LawSizes(spread, 0.0, 1.0, unlike)
        # A zero that depends on the members keeps XLA from working out all samples as it compiles.
        zero = 0 * spread[None, None]
        angles = _SIZED_ANGLES.astype(spread.dtype)[:, None, None] + zero
        shares = _SIZED_SPEEDS if self.has_damper else np.zeros(1)
        speeds = shares.astype(spread.dtype)[None, :, None] * spread[None, None]
        torque, slope = jax.linearize(self, angles, speeds)
        slopes = slope(0 * angles + 1, 0 * speeds), slope(0 * angles, 0 * speeds + 1)
        torque, stiffness, drag = (
            jnp.nan_to_num(x + zero, posinf=0, neginf=0) for x in (torque, *slopes)
        )
        # A pair can linger on an unstable orbit only if it is in step. More engines count as
        # cohesive within a quarter turn.
        near = abs(_SIZED_ANGLES) <= (np.pi / 2 if len(free) > 2 else 0)
        restores = stiffness[near].min((0, 1)) > 0
        restores |= (stiffness == 0).all((0, 1)) & unlike
        return LawSizes(
            torque=abs(torque).max((0, 1)),
            # A jump has no slope, but it throws the cranks back as a spring of its height does.
            stiffness=jnp.maximum(abs(stiffness).max(0), jnp.ptp(torque, axis=0) / 2).max(0),
            drag=abs(drag).max((0, 1)),
            gathers=restores & (drag.min((0, 1)) >= 0),
        )

    def holding(self, torque: Array, sign: Array | float = 1.0) -> Holding:
        """Solve sign · law(angle, 0) = torque, for each entry of a vector."""
        # A negative torque is the mirror image of a positive one.
        sense, level = jnp.where(torque < 0, -1, 1).astype(torque.dtype), abs(torque)
        angles = _TABLE.astype(torque.dtype)[:, None]
        table = (sense * sign)[None] * self(sense[None] * angles, 0 * angles)
        handicap = _HANDICAP * abs(angles) * (abs(table).max(0, keepdims=True) + TINY)
        top = (table - handicap).argmax(0)
        behind = (top[None] - np.arange(len(angles))[:, None]) % len(angles)
        flank = jnp.take_along_axis(table, behind, 0)
        reached = flank <= level[None]
        steps = reached.argmax(0)  # down from the peak; 0 if it is too low, or its foot too high
        below, above = (jnp.take_along_axis(flank, x[None], 0)[0] for x in (steps, steps - 1))
        share = jnp.where(holds := steps > 0, level - below, 0) / jnp.where(holds, above - below, 1)
        place = (top - steps).astype(torque.dtype) + share
        return Holding(sense * (angles[0, 0] + TURN / len(angles) * place), holds, flank[0])

    def require_usable(self) -> None:
        """Refuse a user's function that the solver cannot rely on.

        It has no parameters, so this works even while those of the system are being traced.
        """
        if self.built_in:
            return
        with outside_any_trace():
            finite, entrywise, periodic = jax.device_get(_tried(self))
        label = f"{_NAME}, the {self.name},"
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            raise InputError(
                f"{label} is not finite: it returned NaN or infinity at the angle "
                f"{_TABLE[row]:.3g} and the speed {_TRIED_SPEEDS[column]:.3g}. Look for a division "
                "by zero, or a negative number under a root or a logarithm."
            )
        if not entrywise:
            raise InputError(
                f"{label} mixes the entries of its arrays, as a sum or a mean does. It must work "
                "entry by entry, since many edges, systems and moments are passed at once."
            )
        if not periodic:
            raise InputError(
                f"{label} is not periodic: it changes when the angle grows by a whole turn, and "
                "angles are only defined up to those. Use the angle's sine and cosine. A linear "
                "spring that slips at half a turn is jnp.arctan2(jnp.sin(angle), jnp.cos(angle))."
            )


@functools.partial(jax.jit, static_argnums=0)
def _tried(law: CouplingLaw) -> tuple[Array, Array, Array]:
    """At which angles and speeds a law is finite enough; whether it is entrywise, and periodic."""
    exact, speed = jnp.broadcast_arrays(_TABLE[:, None], _TRIED_SPEEDS[None])
    require_forward_derivative(_NAME, lambda point: law(*point), (exact, speed))
    finite = jnp.isfinite(law(exact, speed)) | (abs(speed) > _SLOW)
    # A jump may lie at a simple fraction of a turn, where rounding would decide the side.
    angle = exact + 0.3
    values = law(angle, speed)
    allowed = _DIFFERENT * jnp.nan_to_num(abs(values), posinf=0).max(0, keepdims=True) + TINY

    def agrees(others: Array) -> Array:
        return ~(abs(others - values) > allowed).any()

    one_by_one = jax.vmap(law)(angle.reshape(-1, 1, 1), speed.reshape(-1, 1, 1))
    periodic = agrees(law(angle + TURN, speed)) & agrees(law(angle - TURN, speed))
    return finite, agrees(one_by_one.reshape(values.shape)), periodic


def sin_difference(first: Crank, second: Crank) -> Array:
    """sin(θ_first − θ_second)."""
    return first.sin * second.cos - first.cos * second.sin


def _sine(angle: Array, speed: Array) -> Array:
    return jnp.sin(angle)


def _viscous(angle: Array, speed: Array) -> Array:
    return speed


SINE, SINE_SIZES = CouplingLaw("sine", _sine, 0), LawSizes(1.0, 1.0, 0.0, True)
VISCOUS = CouplingLaw("viscous", _viscous, 1, has_damper=True)
COUPLING_LAWS = {law.name: law for law in (SINE, VISCOUS)}


def checked_coupling_law(law: object) -> str | CouplingFunction:
    return checked_law("coupling_law", law, COUPLING_LAWS, "(angle, speed)")


def coupling_law_of(law: str | CouplingFunction) -> CouplingLaw:
    """The law of that name, or the one that a function computes as of now."""
    if isinstance(law, str):
        return COUPLING_LAWS[law]
    traced = trace(_NAME, law, ENTRY, ENTRY)
    traced.require_entrywise()
    return CouplingLaw(
        law_name(law),
        law,
        digest=traced.digest,
        has_damper=reads_first_argument(lambda speed, angle: law(angle, speed), ENTRY, ENTRY),
    )


def for_speeds_in(unit: Parameter, law: CouplingFunction) -> CouplingFunction:
    """A law of speeds in rad/s, as one of speeds in the given unit."""

    @functools.wraps(law, updated=())
    def scaled(angle: Array, speed: Array) -> Array:
        return law(angle, speed * like(jnp.asarray(unit), speed))

    return scaled
