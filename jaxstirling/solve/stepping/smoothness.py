"""Test a user's equations for what the tuned path assumes of them.

Fixed steps and Fourier series need a torque with few harmonics. Averaging over a turn needs a mean
torque that falls with the speed. And a tangent misses what a jump in the torque adds to it.

Two tests cover all angles, and the range of speeds that a member may visit. Jumps and kinks are
found from the equations' own operations; see `switches`. A sharp feature without either shows in
high finite differences, taken along a path that winds through that range. One that is narrower
than the path's samples can escape.
"""

from collections.abc import Callable
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.arrays import EPSILON, TINY, Mask, PerEngine, PerMember, like
from ...model.coupling import degree
from ...model.dynamics import Batch
from ...model.engines.base import around_a_turn
from ...model.engines.digest import own_equations
from ...model.scales import Scales
from ...model.state import Crank, State
from ...model.trig import TURN
from ..layout.base import materialised
from .switches import Breaks, Point, breaks

_SAMPLES = 256  # in a turn
_SPACING = TURN / _SAMPLES
_OFFSET = 0.3  # in spacings, so that no sample falls on a dead centre
# Along the path the angle makes four turns while the speed sweeps its range five times, up and
# down. So every angle is met at four speeds, and every speed at ten angles.
_TURNS, _SWEEPS = 4, 5
# A difference of this order multiplies a harmonic k by (k × spacing)^order, which leaves 3e-11 of
# a second harmonic, and multiplies a jump by up to 35.
_ORDER = 8
_WEIGHTS = np.array([(-1.0) ** j * comb(_ORDER, j) for j in range(_ORDER + 1)])
_STRIDE = 4  # between differences, so that every jump is near the middle of one
# Tighter than this, the test would mistake the paper's own harmonics for roughness.
_TIGHTEST = 1e-10
_ROUNDING_UNITS = 8
# The speeds that a trapping region holds differ from the orbit's by this share.
_SPEED_SHARE = 0.15
_SPEEDS = 16  # across the range, at which the mean torque has to fall
# A smaller jump, as a share of its function's size, is not told from rounding on a steep slope.
_LEAST_JUMP = 1e-6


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


class _Weights(NamedTuple):
    """What turns an error in a torque, or in a heat flux, into a relative error of the means."""

    torque: PerEngine
    heat: PerMember
    rounding: PerMember  # of the weighted sum, in which large terms nearly cancel
    middle: PerMember  # of the speeds, from which those on an edge are counted

    @classmethod
    def of(cls, batch: Batch, scales: Scales, speeds: _Speeds) -> "_Weights":
        speed = jnp.maximum(abs(batch.free_speed()), scales.libration[None])
        per_torque = 1 / (jnp.maximum(batch.own_damping(), scales.damping[None]) * speed)
        gross = (batch.engine.gross_torque() * per_torque).max(0) + scales.conductance / scales.heat
        rounding = _ROUNDING_UNITS * EPSILON * gross
        return cls(per_torque, batch.engines / scales.heat, rounding, speeds.middle)


def assessed(batch: Batch, scales: Scales, start: State, rtol: PerMember) -> Scales:
    """The scales, with what these tests find, unless the equations are known to pass them."""
    if batch.has_closed_forms:
        return scales
    speeds = _Speeds.of(batch, scales, start)
    damped = _is_self_damping(batch, speeds)
    if batch.engine.built_in and batch.load_law.built_in and batch.coupling_law.built_in:
        return scales._replace(self_damping=damped)
    weights = _Weights.of(batch, scales, speeds)
    found = _breaks(_signal, batch, speeds, weights)
    roughness = jnp.maximum(_roughness(batch, speeds, weights), found.difference.max(0))
    tolerance = jnp.maximum(rtol, _TIGHTEST) + weights.rounding
    # No harmonic beyond this one can exceed the tolerance, or the differences would be larger.
    bound = (roughness / tolerance) ** (1 / _ORDER) / _SPACING
    smooth = bound * _SPACING < 2
    return scales._replace(
        harmonics=jnp.where(smooth, bound, jnp.inf),
        jumps=(found.jump.max(0) > _LEAST_JUMP) | (found.hidden & ~smooth),
        self_damping=damped,
        speed_gain=None if batch.engine.built_in else _speed_gain(batch, scales),
    )


def observables_jump(batch: Batch, scales: Scales, start: State) -> Array:
    """Which of a user's observables have a jump, with the axes (row, member)."""
    if (observer := batch.observer) is None or scales.observed is None:
        return jnp.zeros((1, batch.members), bool)

    def relative(one: Batch, sizes: Array, crank: Crank) -> Array:
        return observer.rows(one, crank) / jnp.where(sizes > 0, sizes, 1)

    found = _breaks(relative, batch, _Speeds.of(batch, scales, start), scales.observed)
    return found.hidden[None] | (found.jump > _LEAST_JUMP)


def _breaks(
    function: Callable[[Batch, Any, Crank], Array], batch: Batch, speeds: _Speeds, further: object
) -> Breaks:
    """The `breaks` of each member's `function(batch, further, crank)`, with the member last."""

    def of_member(arrays: tuple) -> Breaks:
        parameters, own_speeds, own = jax.tree.map(lambda x: x[..., None], arrays)
        one = batch.with_parameters(parameters)

        def at(point: Point) -> Array:
            theta, omega = point[0, :, None], own_speeds.at(point[1, :, None])
            return function(one, own, Crank(theta, omega, jnp.sin(theta), jnp.cos(theta)))[:, 0]

        return breaks(at, batch.engines, _WEIGHTS, _SPACING)

    return jax.vmap(of_member, -1, -1)((batch.parameters(), speeds, further))


def _is_self_damping(batch: Batch, speeds: _Speeds) -> Mask:
    def mean_torque(position: Array) -> PerEngine:
        return batch.mean_torque(jnp.broadcast_to(speeds.at(position[None]), batch.loads.shape))

    torques = lax.map(mean_torque, np.linspace(-1, 1, _SPEEDS, dtype=batch.loads.dtype))
    return (torques[1:] < torques[:-1]).all((0, 1))


def _speed_gain(batch: Batch, scales: Scales) -> PerMember:
    """How much the slopes of the torque and the heat in the speed swing over a turn.

    The steps' error in the speed oscillates about zero. Multiplied by a slope that oscillates too,
    it biases the means.
    """
    _, crank = around_a_turn(batch.engine, batch.free_speed())

    def at(omega: Array) -> tuple[Array, Array]:
        moved = crank._replace(omega=omega)
        return batch.engine_torque(moved), batch.heat_intake(moved)

    _, slopes = jax.jvp(at, (crank.omega,), (jnp.ones_like(crank.omega),))
    torque, heat = (jnp.nan_to_num(jnp.ptp(slope, axis=0) / 2, posinf=0) for slope in slopes)
    in_heat = (heat * abs(batch.free_speed())).sum(0) / scales.heat
    return jnp.maximum((torque / batch.own_damping()).max(0), in_heat)


def _signal(batch: Batch, weights: _Weights, crank: Crank) -> Array:
    """The torque and the heat that a user wrote, each as a share of its typical size."""
    torque = batch.engine_torque(crank)
    if not batch.load_law.built_in:
        torque -= batch.load_torque(crank.omega)
    if not batch.coupling_law.built_in:
        # The crank stands in for an edge, whose speeds span twice the range of one engine's.
        law = batch.edge_law()(crank.theta, 2 * (crank.omega - like(weights.middle, torque)))
        torque -= like(batch.coupling * degree(batch.network, batch.engines), law) * law
    signal = torque * like(weights.torque, torque)
    if any(each.name != "torque" for each in own_equations(batch.engine)):
        signal += batch.heat_intake(crank) * like(weights.heat, torque)
    return signal


def _roughness(batch: Batch, speeds: _Speeds, weights: _Weights) -> PerMember:
    """The largest difference of order `_ORDER` along the path. NaN if the signal ever is."""
    # The path is computed beforehand, since XLA would compute each sine again for every member.
    angle = (np.arange(_TURNS * _SAMPLES + _ORDER + _STRIDE) + _OFFSET) * _SPACING
    path = angle, np.sin(_SWEEPS / _TURNS * angle + 1), np.sin(angle), np.cos(angle)
    groups = jnp.asarray(np.reshape(path, (len(path), -1, _STRIDE, 1, 1)).swapaxes(0, 1))
    # Each sample is taken once, and is added to every difference that it belongs to.
    shares = np.append(_WEIGHTS, np.zeros(_STRIDE - 1)).reshape(-1, _STRIDE)
    is_whole = jnp.arange(len(groups)) >= len(shares) - 1

    def widen(carry: tuple[PerEngine, list], group: tuple[Array, Array]) -> tuple[tuple, None]:
        (largest, open_sums), ((theta, position, sin, cos), whole) = carry, group
        shape, parts = (_STRIDE, *batch.loads.shape), (theta, speeds.at(position), sin, cos)
        crank = Crank(*(jnp.broadcast_to(part, shape) for part in parts))
        values = materialised(_signal)(batch, weights, crank)
        terms = [sum(w * value for w, value in zip(row, values, strict=True)) for row in shares]
        *open_sums, difference = map(jnp.add, [0.0, *open_sums], terms)
        return (jnp.where(whole, jnp.maximum(largest, abs(difference)), 0), open_sums), None

    zero = jnp.zeros(batch.loads.shape)
    (largest, _), _ = lax.scan(widen, (zero, [zero] * (len(shares) - 1)), (groups, is_whole))
    return largest.max(0) + TINY
