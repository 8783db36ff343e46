"""The quasilinear theory of Yin, Kori and Izumida (2023), for any number of engines.

Each engine's fluxes are linear in its forces,

    ⟨ω_i⟩    = −L11 (load torque_i + coupling torque_i) + L12 ΔT
    ⟨heat_i⟩ = −L12 (load torque_i + coupling torque_i) + L22 ΔT,

where the heat is that from the bottom plate. The load's torque is load_i, or load_i ⟨ω_i⟩ under the
viscous law; other laws are not linear, and are refused. Every function is differentiable.

The coupling torques cancel in the sum over engines under any coupling law. So what concerns locked
engines holds for every law that can lock them, and only the relations of a pair need the sine.

Locked engines thus act as one linear converter, with the degree of coupling q = L12/√(L11 L22). Its
power is highest at half the stall load, and its efficiency at 1/(1 + √(1 − q²)) of the stall load.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .. import _checks as checks
from ..model.coupling_laws import SINE, coupling_law_of
from ..model.engines.base import AbstractEngine
from ..model.engines.conductance import Engine
from ..model.laws import law_name
from ..model.loads import (
    CONSTANT,
    LOAD_LAWS,
    VISCOUS,
    LoadFunction,
    LoadLaw,
    checked_load_law,
)
from ..model.network import pair_weight
from ..model.system import System, checked_system, require_engine

PAPER_ENGINE = Engine()
OBJECTIVES = ("efficiency", "power")


class Coefficients(NamedTuple):
    """One engine's response coefficients, and q = L12/√(L11 L22)."""

    l11: Float[Array, "*engine"]
    l12: Float[Array, "*engine"]
    l22: Float[Array, "*engine"]
    q: Float[Array, "*engine"]


class PowerSplit(NamedTuple):
    """The power of the common rotation, and of the motion relative to it."""

    mean: Float[Array, ""]
    relative: Float[Array, ""]


def _covered(engine: AbstractEngine) -> Engine:
    """The engine, if it is one that this theory describes."""
    checks.require_x64()
    if not require_engine(engine).built_in:
        raise checks.InputError(
            f"the quasilinear theory does not apply to {type(engine).__name__}: its formulas hold "
            "for the equations of Engine alone. Use average() or sweep()."
        )
    if not isinstance(engine, Engine):
        raise checks.InputError(
            "the quasilinear theory needs an Engine of the conductance model, got "
            f"{type(engine).__name__}; the lag model defines no heat flux and no efficiency"
        )
    return engine


def _covered_law(law: str | LoadFunction) -> LoadLaw:
    """The load law, if it is one that this theory describes."""
    if checked_load_law(law) not in (CONSTANT.name, VISCOUS.name):
        raise checks.InputError(
            f"the quasilinear theory does not apply to the load law {law_name(law)!r}: it "
            "covers constant and viscous loads, which are linear in the speed. Use average() or "
            "sweep()."
        )
    return LOAD_LAWS[law_name(law)]


def coefficients(engine: AbstractEngine = PAPER_ENGINE) -> Coefficients:
    """L11 = 1/(Γ + σ²⟨sin²θ/V²⟩/G), L12 = L11 σ⟨sin²θ/V⟩/2, L22 = G/8 + L12²/L11, and q.

    >>> print(f"{js.theory.coefficients(js.Engine()).q:.6f}")
    0.175138
    """
    engine = _covered(engine)
    l11 = 1 / engine.damping(0.0)
    l12 = l11 * engine.drive_per_delta_t()
    l22 = engine.conductance / 8 + l12**2 / l11
    return Coefficients(l11, l12, l22, l12 / jnp.sqrt(l11 * l22))


def response_matrix(engine: AbstractEngine = PAPER_ENGINE) -> Float[Array, "3 3"]:
    """The symmetric 3×3 matrix that takes a pair's forces to its fluxes; see `fluxes`."""
    l11, l12, l22, _ = _shared_coefficients(engine)
    return jnp.array([[l11 / 2, 0, l12], [0, 2 * l11, 0], [l12, 0, 2 * l22]])


def fluxes(system: System, sin_difference: ArrayLike = 0.0) -> Float[Array, " 3"]:
    """A pair's mean speed, speed difference and heat from the bottom, given ⟨sin(θ1 − θ2)⟩.

    With the loads' torques X1 and X2, their forces are −X1 − X2, −K⟨sin(θ1 − θ2)⟩ − (X1 − X2)/2,
    and ΔT.
    """
    system = checked_pair(system)
    first, second = _load_torques(system, mean_speeds(system, sin_difference))
    pull = _pair_coupling(system) * checks.real_number("sin_difference", sin_difference)
    forces = jnp.array(
        [-first - second, -pull - (first - second) / 2, _covered(system.engine).delta_t]
    )
    return response_matrix(system.engine) @ forces


def mean_speeds(
    system: System,
    sin_difference: ArrayLike | None = None,
    *,
    coupling_torques: ArrayLike | None = None,
) -> Float[Array, " engine"]:
    """Each engine's mean speed.

    With neither option the engines are uncoupled. For a pair give ⟨sin(θ1 − θ2)⟩; for more
    engines give the mean torques K Σ_j A_ij ⟨sin(θ_i − θ_j)⟩.
    """
    system = checked_system(system)
    l11, l12, _, _ = coefficients(system.engine)
    torques = 0.0
    if sin_difference is not None and coupling_torques is not None:
        raise checks.InputError("give sin_difference or coupling_torques, not both")
    if sin_difference is not None:
        pull = _pair_coupling(checked_pair(system)) * checks.real_number(
            "sin_difference", sin_difference
        )
        torques = pull * jnp.array([1.0, -1.0])
    if coupling_torques is not None:
        torques = checks.real_axis("coupling_torques", coupling_torques)
        if jnp.shape(torques) != system.loads.shape:
            raise checks.InputError(
                f"coupling_torques must have shape {system.loads.shape}, got {jnp.shape(torques)}"
            )
    drive = l12 * _covered(system.engine).delta_t - l11 * (_load_torques(system, 0.0) + torques)
    return drive / (1 + l11 * _load_damping(system))


def synchronized_speed(system: System) -> Float[Array, ""]:
    """The speed of locked engines: their free speeds, averaged with their damping as weight."""
    speeds = mean_speeds(system)
    if len(system.loads) > 1 and not (law := coupling_law_of(system.coupling_law)).has_spring:
        raise checks.InputError(
            f"the theory of locked engines does not apply to the coupling law {law.name!r}, which "
            "has no spring to lock them. Use average() or sweep()."
        )
    damping = _covered(system.engine).damping(0.0) + _load_damping(system)
    return (damping * speeds).sum() / damping.sum()


def power(system: System, omega: ArrayLike | None = None) -> Float[Array, ""]:
    """Σ load torque_i ω_i, at the given mean speeds or else at the synchronised speed."""
    omega = _speeds(system, omega)
    return (_load_torques(system, omega) * omega).sum()


def heat(system: System, omega: ArrayLike | None = None) -> Float[Array, ""]:
    """The heat from the hot plates, at the given mean speeds or else at the synchronised speed.

    Eliminating the torques gives G|ΔT|/8 ± ω L12/L11 for each engine.
    """
    omega, engine = _speeds(system, omega), _covered(system.engine)
    l11, l12, l22, _ = coefficients(engine)
    bottom = (l22 - l12**2 / l11) * engine.delta_t + l12 / l11 * omega
    return (jnp.where(engine.delta_t < 0, -1, 1) * bottom).sum()


def efficiency(system: System, omega: ArrayLike | None = None) -> Float[Array, ""]:
    """`power / heat`; NaN if ΔT = 0."""
    ratio = power(system, omega) / heat(system, omega)
    return jnp.where(jnp.any(_covered(system.engine).delta_t != 0), ratio, jnp.nan)


def power_split(system: System, omega: ArrayLike | None = None) -> PowerSplit:
    """Split the power into ω̄ Σ X_i and Σ X_i (ω_i − ω̄): X is a load's torque, ω̄ the mean."""
    omega = _speeds(system, omega)
    torques = _load_torques(system, omega)
    return PowerSplit(omega.mean() * torques.sum(), (torques * (omega - omega.mean())).sum())


def locking_gain(system: System) -> Float[Array, ""]:
    """The power that locking adds: N · L11 · variance of constant loads on identical engines."""
    return power(system) - power(system, mean_speeds(system))


def optimal_total_load(
    engine: AbstractEngine = PAPER_ENGINE,
    n: int = 2,
    objective: str = "efficiency",
    load_law: str = "constant",
) -> Float[Array, ""]:
    """The sum of the loads at which `n` locked engines do best.

    For identical engines it is n L12 ΔT / L11 times (1 − √(1 − q²))/q² for the efficiency,
    or times 1/2 for the power. A viscous load does best where it exerts that same torque, so the
    highest efficiency and power are the same under both laws.

    >>> print(f"{js.theory.optimal_total_load(js.Engine()):.6e}")
    8.513947e-05
    """
    checks.one_of("objective", objective, OBJECTIVES)
    law = _covered_law(load_law)
    stall, _, pumped = _as_one_engine(engine, n)
    share = 1 / (1 + jnp.sqrt(1 - pumped)) if objective == "efficiency" else 1 / 2
    # The speed falls to 1 − share of stall/damping.
    return share * stall if law == CONSTANT else share / (1 - share) * _total_damping(engine, n)


def max_efficiency(
    engine: AbstractEngine = PAPER_ENGINE, carnot: ArrayLike | None = None
) -> Float[Array, ""]:
    """(1 − √(1 − q²))²/q² · η_C, whatever the number of identical engines.

    η_C is |ΔT|/(1 + |ΔT|/2) unless `carnot` is given. The linear relations themselves give
    this efficiency with η_C = |ΔT|.
    """
    q = _shared_coefficients(engine).q
    return (q / (1 + jnp.sqrt(1 - q**2))) ** 2 * _carnot(engine, carnot)


def max_power(engine: AbstractEngine = PAPER_ENGINE, n: int = 2) -> Float[Array, ""]:
    """The highest power of `n` locked engines: n (L12 ΔT)²/(4 L11) for identical ones."""
    stall, speed, _ = _as_one_engine(engine, n)
    return stall * speed / 4


def efficiency_at_max_power(
    engine: AbstractEngine = PAPER_ENGINE, carnot: ArrayLike | None = None
) -> Float[Array, ""]:
    """q²/(2 − q²) · η_C/2, with η_C as in `max_efficiency`."""
    q = _shared_coefficients(engine).q
    return q**2 / (2 - q**2) * _carnot(engine, carnot) / 2


def _as_one_engine(engine: AbstractEngine, n: int) -> tuple[Float[Array, ""], ...]:
    """Locked engines act as one. Returns its stall load, its unloaded speed and its q²."""
    n = checks.whole_number("n", n)
    unloaded = System(jnp.zeros(n), engine=engine)
    speed = synchronized_speed(unloaded)
    stall = speed * _total_damping(engine, n)
    running = heat(unloaded)
    return stall, speed, 1 - heat(unloaded, jnp.zeros(n)) / jnp.where(running == 0, 1, running)


def _total_damping(engine: AbstractEngine, n: int) -> Float[Array, ""]:
    return jnp.broadcast_to(_covered(engine).damping(0.0), (int(n),)).sum()


def _carnot(engine: AbstractEngine, carnot: ArrayLike | None) -> Float[Array, ""]:
    if carnot is None:
        gap = abs(_covered(engine).delta_t)
        return gap / (1 + gap / 2)
    return checks.real_number("carnot", carnot)


def _load_torques(system: System, omega: ArrayLike) -> Float[Array, " engine"]:
    return _covered_law(system.load_law).torque(jnp.asarray(system.loads), jnp.asarray(omega))


def _load_damping(system: System) -> Float[Array, " engine"]:
    """By how much each load's torque grows with the speed."""
    return _load_torques(system, 1.0) - _load_torques(system, 0.0)


def _speeds(system: System, omega: ArrayLike | None) -> Float[Array, " engine"]:
    checks.require_x64()
    shape = checked_system(system).loads.shape
    if omega is None:
        return jnp.broadcast_to(synchronized_speed(system), shape)
    omega = jnp.asarray(checks.real_array("omega", omega, finite=False))
    if omega.shape != shape:
        raise checks.InputError(f"omega must have shape {shape}, got shape {omega.shape}")
    return omega


def _shared_coefficients(engine: AbstractEngine) -> Coefficients:
    """The coefficients of identical engines."""
    found = coefficients(engine)
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(engine)):
        raise checks.InputError(
            "this formula needs identical engines, with one value per parameter"
        )
    return found


def checked_pair(system: System) -> System:
    checks.require_x64()
    system = checked_system(system)
    if len(system.loads) != 2:
        raise checks.InputError(f"this relation is for a pair, got {len(system.loads)} loads")
    if (law := coupling_law_of(system.coupling_law)) != SINE:
        raise checks.InputError(
            f"this relation holds for the sine, and does not apply to the coupling law {law.name!r}"
            ". Use average(), sweep() or transitions()."
        )
    return system


def _pair_coupling(system: System) -> Float[Array, ""]:
    return system.coupling * pair_weight(system.network)
