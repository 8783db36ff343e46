"""Test a user's equations for what the tuned path assumes of them.

Fixed steps and Fourier series need a torque with few harmonics. Averaging over a turn needs a mean
torque that falls with the speed. And a tangent misses what a jump in the torque adds to it.

So the equations are sampled along a closed path, on which the angle makes one turn while the speed
sweeps the range that the member may visit. A feature narrower than the samples can escape this.
"""

from collections.abc import Callable
from math import comb
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.arrays import TINY, Mask, PerEngine, PerMember, like
from ...model.dynamics import Batch
from ...model.engines.base import around_a_turn
from ...model.engines.digest import own_equations
from ...model.scales import Scales
from ...model.state import Crank, State
from ...model.trig import TURN, sincos
from ..batching.backend import materialised


class _Place(NamedTuple):
    """Places on the path, with the axes (*place, 1 or row, 1 or member)."""

    angle: Array
    sin: Array
    cos: Array


_Signal: TypeAlias = Callable[[_Place], Array]  # as a share of what it is to be compared with

_SAMPLES = 256
_SPACING = TURN / _SAMPLES
_OFFSET = 0.3  # in spacings, so that neither a sample nor any halving falls on a dead centre
# A difference of this order multiplies a harmonic k by (k × spacing)^order, which leaves 3e-11 of
# a second harmonic, and multiplies a jump by up to 35.
_ORDER = 8
_WEIGHTS = [(-1) ** j * comb(_ORDER, j) for j in range(_ORDER + 1)]
_STRIDE = 4  # between differences, so that every jump is near the middle of one
# Tighter than this, the test would mistake the paper's own harmonics for roughness.
_TIGHTEST = 1e-10
_ROUNDING_UNITS = 8
# The speeds that a trapping region holds differ from the orbit's by this share.
_SPEED_SHARE = 0.15
_SPEEDS = 7  # across the range, at which the mean torque has to fall
_HALVINGS = 30  # of a spacing, after which a finite slope changes a signal by nothing


class _Speeds(NamedTuple):
    """The range of speeds that a member may visit."""

    middle: PerMember
    half: PerMember

    @classmethod
    def of(cls, batch: Batch, scales: Scales, start: State) -> "_Speeds":
        speeds = jnp.concatenate([batch.free_speed(), start.omega])
        low, high = speeds.min(0), speeds.max(0)
        low, high = (
            end
            + sense * (jnp.maximum(scales.libration, _SPEED_SHARE * abs(end)) + scales.torsion / 2)
            for sense, end in ((-1, low), (1, high))
        )
        return cls((low + high) / 2, (high - low) / 2)

    def at(self, position: Array) -> Array:
        """The speed at a position between −1 and 1."""
        return like(self.middle, position) + like(self.half, position) * position


def assessed(batch: Batch, scales: Scales, start: State, rtol: PerMember) -> Scales:
    """The scales, with what this test finds, unless the equations are known to pass it."""
    if batch.has_closed_forms:
        return scales
    damped = _is_self_damping(batch, _Speeds.of(batch, scales, start))
    if batch.engine.built_in and batch.load_law.built_in:
        return scales._replace(self_damping=damped)
    # Single precision would drown the differences in rounding.
    wide = jax.tree.map(
        lambda x: x.astype(float) if x.dtype.kind == "f" else x, (batch, scales, start)
    )
    signal, rounding = _equations(*wide)
    tolerance = jnp.maximum(rtol.astype(float), _TIGHTEST) + rounding
    # No harmonic beyond this one can exceed the tolerance, or the differences would be larger.
    bound = (_roughness(signal, batch) / tolerance) ** (1 / _ORDER) / _SPACING
    harmonics = jnp.where(bound * _SPACING < 2, bound, jnp.inf)
    gain = None if batch.engine.built_in else _speed_gain(batch, scales)
    return scales._replace(
        harmonics=harmonics.astype(rtol.dtype), self_damping=damped, speed_gain=gain
    )


def equations_jump(batch: Batch, scales: Scales, start: State, rtol: PerMember) -> Mask:
    """Which members have a jump in their torque or their heat."""
    if scales.harmonics is None:
        return jnp.zeros(batch.members, bool)
    signal, rounding = _equations(batch, scales, start)
    rough = ~jnp.asarray(scales.is_smooth())
    return lax.cond(
        rough.any(), lambda: rough & (_jump(signal, batch.loads) > rtol + rounding), lambda: rough
    )


def observables_jump(batch: Batch, scales: Scales, start: State, rtol: PerMember) -> Mask:
    """Which members have a jump in one of a user's observables."""
    observer, sizes = batch.observer, scales.observed
    if observer is None or sizes is None:
        return jnp.zeros(batch.members, bool)
    speeds = _Speeds.of(batch, scales, start)
    # Neighbours turn at different rates, so that their differences take every value too.
    engine = np.arange(batch.engines, dtype=float)[:, None]

    def signal(place: _Place) -> Array:
        theta = place.angle * like(1 + engine % 3, place.angle) + like(engine, place.angle)
        position, _ = sincos(theta + place.angle)
        omega = speeds.at(position)
        rows = observer.rows(batch, Crank.at(jnp.broadcast_to(theta, omega.shape), omega))
        # Unequal weights keep the jumps of two observables from cancelling.
        weights = np.sqrt(1.0 + np.arange(observer.size))[:, None] / jnp.where(sizes > 0, sizes, 1)
        return (like(weights, rows) * rows).sum(-2, keepdims=True)

    return _jump(signal, batch.coupling) > jnp.maximum(rtol, np.sqrt(_TIGHTEST))


def _is_self_damping(batch: Batch, speeds: _Speeds) -> Mask:
    def mean_torque(position: Array) -> PerEngine:
        return batch.mean_torque(jnp.broadcast_to(speeds.at(position[None]), batch.loads.shape))

    torques = lax.map(mean_torque, np.linspace(-1, 1, _SPEEDS, dtype=batch.loads.dtype))
    return (torques[1:] < torques[:-1]).all((0, 1))


def _speed_gain(batch: Batch, scales: Scales) -> PerMember:
    """How much the slopes of the torque and the heat in the speed swing over a turn.

    The steps' error in the speed swings too, and has no mean. But its product with those has.
    """
    _, crank = around_a_turn(batch.engine, batch.free_speed())

    def at(omega: Array) -> tuple[Array, Array]:
        moved = crank._replace(omega=omega)
        return batch.engine_torque(moved), batch.heat_intake(moved)

    _, slopes = jax.jvp(at, (crank.omega,), (jnp.ones_like(crank.omega),))
    torque, heat = (jnp.nan_to_num(jnp.ptp(slope, axis=0) / 2, posinf=0) for slope in slopes)
    in_heat = (heat * abs(batch.free_speed())).sum(0) / scales.heat
    return jnp.maximum((torque / batch.damping()).max(0), in_heat)


def _equations(batch: Batch, scales: Scales, start: State) -> tuple[_Signal, PerMember]:
    """The torque and the heat along the path, each over what it is to be compared with.

    Also gives the rounding of that signal.
    """
    speeds = _Speeds.of(batch, scales, start)
    speed = jnp.maximum(abs(batch.free_speed()), scales.libration[None])
    per_torque = 1 / (jnp.maximum(batch.damping(), scales.damping[None]) * speed)
    per_heat = batch.engines / scales.heat
    own_heat = any(each.name != "torque" for each in own_equations(batch.engine))

    def signal(place: _Place) -> Array:
        angle, sin, cos = place
        # The fastest and the slowest speed fall on no special angle.
        omega = speeds.at(0.6 * sin + 0.8 * cos)
        shape = (*omega.shape[:-2], *batch.loads.shape)
        crank = Crank(*(jnp.broadcast_to(part, shape) for part in (angle, omega, sin, cos)))
        torque = batch.engine_torque(crank)
        heat = batch.heat_intake(crank) if own_heat else jnp.zeros_like(torque)
        if not batch.load_law.built_in:
            torque -= batch.load_torque(crank.omega)
        return torque * like(per_torque, torque) + heat * like(per_heat, heat)

    cancelling = (batch.engine.gross_torque() * per_torque).max(
        0
    ) + scales.conductance / scales.heat
    return signal, _ROUNDING_UNITS * float(np.finfo(float).eps) * cancelling


def _roughness(signal: _Signal, batch: Batch) -> PerMember:
    """The largest difference of order `_ORDER` along the path. NaN if the signal ever is."""
    # XLA would compute each sine again for every member.
    places = (np.arange(_SAMPLES + _ORDER + _STRIDE) + _OFFSET) * _SPACING
    places = places.reshape(-1, _STRIDE, 1, 1)
    # Each sample is taken once, and adds to all the differences that are open.
    weights = np.append(_WEIGHTS, np.zeros(_STRIDE - 1)).reshape(-1, _STRIDE)
    is_whole = jnp.arange(len(places)) >= len(weights) - 1

    def widen(carry: tuple[PerEngine, list], group: tuple[_Place, Array]) -> tuple[tuple, None]:
        (largest, open_sums), (place, whole) = carry, group
        values = materialised(signal)(place)
        parts = [sum(w * value for w, value in zip(row, values, strict=True)) for row in weights]
        *open_sums, difference = map(jnp.add, [0.0, *open_sums], parts)
        return (jnp.where(whole, jnp.maximum(largest, abs(difference)), 0), open_sums), None

    zero = jnp.zeros(batch.loads.shape)
    groups = _Place(*map(jnp.asarray, (places, np.sin(places), np.cos(places))))
    (largest, _), _ = lax.scan(widen, (zero, [zero] * (len(weights) - 1)), (groups, is_whole))
    return largest.max(0) + TINY


def _jump(signal: _Signal, rows: Array) -> PerMember:
    """The size of a jump in a signal that has the shape of `rows`, or about 0 if it has none.

    Between two samples of a continuous signal, even one with a kink, the slope of the chord lies
    about between their slopes. Where it is farthest outside, the interval is halved again and
    again, and what is left of the signal's change is the jump.
    """

    def sample(angle: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: signal(_Place(x, *sincos(x))), (angle,), (jnp.ones_like(angle),))

    def unexplained(left: Array, width: Array | float) -> Array:
        (first, last), slopes = sample(jnp.stack([left, left + width]))
        change = last - first
        excess = jnp.maximum(change - width * slopes.max(0), width * slopes.min(0) - change)
        return jnp.nan_to_num(excess)

    def search(number: Array, worst: tuple[Array, Array]) -> tuple[Array, Array]:
        place, most = worst
        left = jnp.full_like(place, (number.astype(float) + _OFFSET) * _SPACING)
        excess = unexplained(left, _SPACING)
        return jnp.where(excess > most, left, place), jnp.maximum(excess, most)

    def halve(_: int, interval: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, width, _excess = interval
        lower, upper = jax.vmap(unexplained, (0, None))(
            jnp.stack([left, left + width / 2]), width / 2
        )
        return (
            jnp.where(upper > lower, left + width / 2, left),
            width / 2,
            jnp.maximum(lower, upper),
        )

    zero = jnp.zeros_like(rows)
    left, excess = lax.fori_loop(0, _SAMPLES, search, (zero, zero))
    _, _, excess = lax.fori_loop(0, _HALVINGS, halve, (left, jnp.asarray(_SPACING), excess))
    return excess.max(0)
