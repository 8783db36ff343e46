"""Initial states. Where two motions coexist, the start decides which one is reached.

The "drifting" start spreads the cranks evenly around the circle, each at its own free speed.

The "locked" start lies close to the locked orbit. All cranks turn at the common speed ω, and their
angles solve the equations averaged over a turn,

    K Σ_j A_ij sin(θ_i − θ_j) = M_i(ω),

where M_i is the mean torque that engine i has to spare. A pair has a closed form, and more engines
take Newton's method. Where it matters, each crank also gets the ripple that it has at its angle.
Another coupling law stands in place of the sine, and a pair's angle is then read from its table.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike
from jaxtyping import Bool

from .._checks import InputError, one_of, real_array
from .arrays import TINY, Mask, NumPyOrJax, PerEngine, PerMember, choose
from .coupling import pull
from .coupling_laws import SINE, VISCOUS, CouplingLaw
from .dynamics import Batch
from .network import pair_weight
from .scales import Scales
from .state import Crank, State
from .trig import TURN, sincos

STARTS = ("drifting", "locked")
# A running start exceeds the free speed by this many times the frequency at which a stopped crank
# swings. Once would be enough to carry the crank over the top of its potential.
_SPIN_UP = 2
# Of Newton's method, which starts from a linear estimate that is within some percent.
_STEPS_TO_COMMON_SPEED = 2
# Newton's method halves its distance to a fold in each step, so this comes within 1e-6 of one.
_NEWTON_STEPS = 12
_SOLVED = 1e-3  # the torque left over, as a share of the largest to be balanced
_LINEAR_TOLERANCE = 1e-6  # of each Newton step; it only has to be well below `_SOLVED`
# Samples of a turn. They give its first three harmonics, and the rest are below 1e-3 of those.
_SAMPLES = 8
# The speed's ripple is added to a pair's start only where leaving it out would set the cranks
# swinging with this share of the energy that unlocks them. Elsewhere the plain formula locks too.
_RISKY = 0.1
_MOST_RIPPLE = 0.5  # of the speed. Beyond it the ripple is no small correction, and is left out.


class Start(NamedTuple):
    """A start in one form for every kind, so that changing it never recompiles."""

    named: Bool[NumPyOrJax, " #member"]
    locked: Bool[NumPyOrJax, " #member"]
    state: State  # of shape (engine, 1) or (engine, member); unused where `named`


def given(state: State) -> Start:
    """The start at states of shape (engine, member)."""
    return Start(np.zeros(1, bool), np.zeros(1, bool), state)


def checked_start(start: object, engines: int) -> Start:
    if isinstance(start, str):
        blank = np.zeros((engines, 1))
        locked = one_of("start", start, STARTS) == "locked"
        return Start(np.ones(1, bool), np.full(1, locked), State(blank, blank))
    if not isinstance(start, State):
        raise InputError(
            f"start must be 'drifting', 'locked' or a State, got {type(start).__name__}"
        )
    parts = []
    for name, part in start._asdict().items():
        parts.append(real_array(f"start.{name}", part))
        if parts[-1].shape != (engines,):
            raise InputError(
                f"start.{name} must have shape ({engines},), got shape {parts[-1].shape}"
            )
    return given(State(*(part[:, None] for part in parts)))


def resolve_start(batch: Batch, start: Start) -> State:
    """Each member's initial state, of shape (engine, member)."""
    named = named_start(batch, start.named & start.locked)
    return jax.tree.map(lambda a, b: jnp.where(start.named[None], a, b), named, start.state)


def named_start(batch: Batch, locked: Mask) -> State:
    """The "locked" start where `locked` is true, and the "drifting" start elsewhere."""
    speed = batch.free_speed()
    spread = 2 * np.pi * np.arange(batch.engines)[:, None] / batch.engines
    drifting = State(jnp.broadcast_to((np.pi + spread).astype(speed.dtype), speed.shape), speed)
    return choose(locked, _locked(batch, locked), drifting)


@jax.jit
def running_start(batch: Batch) -> State:
    """Each engine spun faster than it can keep up, so that it turns on if it is able to."""
    extra = _SPIN_UP * Scales.of(batch).libration[None] * batch.sense_of_rotation()
    free = batch.free_speed()
    return State(jnp.full_like(free, np.pi), jnp.where(free * extra > 0, free, 0) + extra)


def common_motion(batch: Batch) -> tuple[PerMember, PerEngine, PerEngine]:
    """The locked speed, the torque that each engine has to spare at it, and each one's damping.

    The coupling torques cancel in the sum over engines, so that speed solves Σ_i M_i(ω) = 0.
    """
    free = batch.free_speed()
    damping = jnp.broadcast_to(batch.own_damping(), free.shape)
    speed = (damping * free).sum(0) / damping.sum(0)
    surplus = damping * (free - speed[None])
    for _ in range(0 if batch.speed_is_linear else _STEPS_TO_COMMON_SPEED):
        surplus, damping = batch.torque_and_damping(speed[None])
        # A torque that jumps could throw the speed out of the range in which it has to lie.
        step = jnp.clip(speed + surplus.sum(0) / damping.sum(0), free.min(0), free.max(0)) - speed
        speed, surplus = speed + step, surplus - damping * step[None]
    return speed, surplus, damping


def _locked(batch: Batch, wanted: Mask) -> State:
    """Cranks at the common speed, each as far ahead as its share of the coupling torque needs."""
    speed, surplus, _ = common_motion(batch)
    omega = jnp.broadcast_to(speed, surplus.shape)
    plain = State(jnp.full_like(omega, np.pi), omega)
    if batch.engines == 1 or batch.coupling_law == VISCOUS:
        return plain

    def balanced() -> State:
        offsets, barrier = (_pair if batch.engines == 2 else _network)(batch, surplus)
        even = State(np.pi + offsets, omega)
        rippling = _with_ripple(batch, even)
        ripple = rippling.omega - omega
        needed = (jnp.ptp(ripple, axis=0) ** 2 / 2 >= _RISKY * barrier) & (barrier >= 0)
        small = abs(ripple).max(0) < _MOST_RIPPLE * abs(speed)
        return choose(needed & small, rippling, even)

    return lax.cond(jnp.count_nonzero(wanted) > 0, balanced, lambda: plain)


def _pair(batch: Batch, surplus: PerEngine) -> tuple[PerEngine, PerMember]:
    """The offsets from the first crank, and the energy that would unlock them; −1 if they slip."""
    spring = batch.coupling[0] * pair_weight(batch.network)
    strain = surplus[0] / jnp.where(spring != 0, abs(spring), jnp.inf)
    if batch.coupling_law != SINE:  # whose barrier is unknown, and is taken as 0
        lag, holds, _ = batch.coupling_law.holding(strain, jnp.sign(spring))
        barrier = jnp.where(holds, 0, -1).astype(lag.dtype)
        return jnp.stack([jnp.zeros_like(lag), -lag]), barrier
    # Clipping inside the arcsine would leave it an infinite slope.
    holds = abs(strain) < 1
    lag = jnp.where(holds, jnp.arcsin(jnp.where(holds, strain, 0)), jnp.sign(strain) * (np.pi / 2))
    sin, cos = sincos(abs(lag))
    barrier = 2 * abs(spring) * (2 * cos - (np.pi - 2 * abs(lag)) * sin)
    # A negative coupling holds the cranks opposed.
    lag = jnp.where(spring < 0, lag + np.pi, lag)
    return jnp.stack([jnp.zeros_like(lag), -lag]), jnp.where(holds & (spring != 0), barrier, -1)


def _network(batch: Batch, surplus: PerEngine) -> tuple[PerEngine, PerMember]:
    """The same for more engines, whose barrier is unknown and is taken as 0.

    Where the coupling cannot balance the torques, its edges are left as slack as they can be.
    """
    law, slack = batch.coupling_law, jnp.zeros_like(surplus[:, 0])

    def pulled(law: CouplingLaw, theta: Array) -> Array:
        crank = Crank.at(theta[:, None], jnp.zeros_like(theta[:, None]))
        return pull(crank, batch.network, law)[:, 0]

    def newton(left_over: Callable[[Array], Array], held: ArrayLike, theta: Array) -> Array:
        torque, stiffness = jax.linearize(left_over, theta)
        # The common rotation has no stiffness. Giving it some leaves the solution as it is.
        step, _info = cg(lambda x: stiffness(x) + held * x.mean(), torque, tol=_LINEAR_TOLERANCE)
        return theta - step

    if law != SINE:
        # Linear springs that rest where the law does are balanced in one step.
        (rest,), _, (most,) = law.holding(jnp.zeros_like(slack[:1]))
        springs = CouplingLaw("linear", lambda angle, _: angle - rest)
        slack = jnp.nan_to_num(newton(functools.partial(pulled, springs), 1.0, slack))

    def member(coupling: Array, surplus: Array) -> tuple[Array, Array]:
        scale = lax.stop_gradient(abs(surplus).max()) + TINY
        if law != SINE:  # whose edges may be strained even between equal engines
            scale += lax.stop_gradient(_SOLVED * abs(coupling * most))

        def left_over(theta: Array) -> Array:
            return (coupling * pulled(law, theta) - surplus) / scale

        held = abs(coupling) / scale
        theta = lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: newton(left_over, held, x), slack)
        solved = (abs(left_over(theta)).max() <= _SOLVED) & (coupling > 0)
        theta = jnp.where(solved, theta, slack)
        return theta - theta[0], jnp.where(solved, 0, -1).astype(theta.dtype)

    return jax.vmap(member, -1, -1)(batch.coupling[0], surplus)


def _with_ripple(batch: Batch, even: State) -> State:
    """Add to evenly turning cranks what their own torque does within a turn, to first order."""
    dtype, harmonic = even.theta.dtype, np.arange(1, _SAMPLES // 2)[:, None]
    ahead = TURN * np.arange(_SAMPLES) / _SAMPLES
    theta = even.theta[None] + ahead.astype(dtype)[:, None, None]
    crank = Crank.at(theta, jnp.broadcast_to(even.omega, theta.shape))
    torque = batch.engine_torque(crank)
    # The torque's Fourier series, integrated once and twice, at the crank's own angle.
    once = -2 / _SAMPLES * (np.sin(harmonic * ahead) / harmonic).sum(0)
    twice = -2 / _SAMPLES * (np.cos(harmonic * ahead) / harmonic**2).sum(0)
    work, lead = ((w.astype(dtype)[:, None, None] * torque).sum(0) for w in (once, twice))
    speed = jnp.where(even.omega == 0, jnp.inf, even.omega)
    return State(even.theta + lead / speed**2, even.omega + work / speed)


def can_run(batch: Batch, start: State) -> Mask:
    """Which members have valid parameters and functions, and a start within the model's range."""
    in_range = jnp.isfinite(start.theta) & (abs(start.omega) < batch.engine.speed_limit())
    valid = batch.valid() & ~batch.runs_away() & in_range.all(0)
    return valid if batch.built_in else valid & batch.keeps_rules()
