"""The equations of motion of coupled engines.

Crank i has the angle θ_i and the speed ω_i. With the engine of Yin, Kori and Izumida (2023),

    dθ_i/dt = ω_i
    dω_i/dt = σ (T/V − P_air) sin θ_i − Γ ω_i  −  X_i  −  K Σ_j A_ij sin(θ_i − θ_j)
              └──────────── engine ─────────┘    load     └─────── coupling ──────┘

    V = 2 + σ (1 − cos θ_i)                                    the volume of the gas
    T = (1 + ΔT sin θ_i / 2) / (1 + σ ω_i sin θ_i / (G V))     its temperature

σ is the piston's stroke, P_air the pressure outside, Γ the friction, ΔT the difference between the
plates' temperatures and G their conductance to the gas. X_i is the torque of the load, K the
strength of the coupling and A the weights of the network. Everything is dimensionless.

`Batch.acceleration` adds the three torques. They come from `engines/`, `loads.py` and
`coupling.py`, and a user may supply another engine, load or coupling law. Every solver calls that
one method.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._checks import InputError, is_traced, require_x64
from ..runtime.tracing import digest_of, outside_any_trace, require_forward_derivative
from . import probe
from .arrays import Mask, PerEngine, PerMember, conformed, like
from .coupling import degree, dissipation, pull
from .coupling_laws import SINE, SINE_SIZES, CouplingLaw, LawSizes, coupling_law_of, for_speeds_in
from .engines import turn_means
from .engines.base import bottom_is_hot
from .engines.digest import Equation, engine_digest, own_equations
from .engines.piston import PistonEngine
from .loads import CONSTANT, load_law_of
from .observer import ObserveFunction, Observer
from .parameters import STATIC, OperatingPoint, Parameters
from .state import Crank, State
from .system import System, require_system

# A law that is not linear in its load is solved for the load by this many steps of Newton's method.
_LOAD_STEPS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Batch(Parameters):
    """Many systems and their equations. Cranks have the axes (..., engine, member).

    The static fields say what a user's functions computed when the batch was made. So a jitted
    function of a batch is traced again when they change, and only then.
    """

    observer: Observer | None = dataclasses.field(default=None, metadata=STATIC)
    engine_digest: str = dataclasses.field(default="", metadata=STATIC)

    # The equations.

    def acceleration(self, crank: Crank) -> PerEngine:
        """dω/dt."""
        return self.acceleration_under(crank, self.pull(crank))

    def acceleration_under(self, crank: Crank, pull: Array) -> Array:
        """dω/dt, given the `pull`. It works entry by entry."""
        batch = self.aligned_with(crank)
        return batch.engine_torque(crank) - batch.load_torque(crank.omega) - batch.coupling * pull

    def engine_torque(self, crank: Crank) -> Array:
        return conformed(self.aligned_with(crank).engine.torque(crank), crank.omega)

    def load_torque(self, omega: Array) -> Array:
        """Each load's torque. Under the constant law it has only the shape of the loads."""
        law, loads = self.load_law, like(self.loads, omega)
        if self.si and not law.built_in:
            speed, torque = (like(self.si[name], omega) for name in ("speed", "torque"))
            return law.torque(loads, omega * speed) / torque
        return law.torque(loads, omega)

    def edge_law(self) -> CouplingLaw:
        """The coupling law for dimensionless speeds."""
        law = self.coupling_law
        if self.si and not law.built_in:
            return dataclasses.replace(law, function=for_speeds_in(self.si["speed"], law.function))
        return law

    def pull(self, crank: Crank) -> PerEngine:
        """Σ_j A_ij sin(θ_i − θ_j), or the same for another coupling law."""
        return pull(crank, self.network, self.edge_law())

    def coupling_loss(self, crank: Crank) -> PerEngine:
        """Each engine's half of the power that its edges take."""
        return like(self.coupling, crank.omega) * dissipation(crank, self.network, self.edge_law())

    def heat_fluxes(self, crank: Crank) -> tuple[Array, Array]:
        """From the bottom plate and from the top plate; zero if the model has no heat."""
        bottom, top = self.aligned_with(crank).engine.heat_fluxes(crank)
        return conformed(bottom, crank.omega), conformed(top, crank.omega)

    def heat_intake(self, crank: Crank) -> Array:
        """The heat flux from each engine's hot plate."""
        batch = self.aligned_with(crank)
        if not self.engine.has_heat:
            return jnp.zeros_like(crank.omega)
        if (point := batch.operating_point) and point.bottom_is_hot is not None:
            return jnp.where(point.bottom_is_hot, *batch.heat_fluxes(crank))
        return conformed(batch.engine.heat_intake(crank), crank.omega)

    # Bounds on the coupling.

    def law_sizes(self) -> LawSizes:
        """Those of the coupling law, at the speeds that the engines are expected to reach."""
        if self.coupling_law == SINE:
            return SINE_SIZES
        if self.operating_point and self.operating_point.law_sizes:
            return jax.tree.map(lambda rows: rows[0], self.operating_point.law_sizes)
        free = jnp.nan_to_num(lax.stop_gradient(self.free_speed()), posinf=0, neginf=0)
        return self.edge_law().sizes(free)

    def _strength(self, size: PerMember | float = 1.0) -> PerEngine:
        """|K| Σ_j |A_ij|, times one of the `law_sizes`."""
        strength = abs(self.coupling) * degree(self.network, self.engines)
        return strength if self.coupling_law == SINE else strength * jnp.reshape(size, (1, -1))

    def largest_coupling_torque(self) -> PerEngine:
        """The most that the coupling can exert on each engine."""
        return self._strength(self.law_sizes().torque)

    def coupling_stiffness(self) -> PerEngine:
        """The most that the coupling's torque on each engine can change with its angle."""
        return self._strength(self.law_sizes().stiffness)

    def damping(self) -> PerEngine:
        """The highest rate at which a change of each engine's speed decays, which limits a step."""
        if not self.coupling_law.has_damper:
            return self.own_damping()
        # A damper acts on both its ends, and so twice on their difference.
        return self.own_damping() + 2 * self._strength(self.law_sizes().drag)

    def attracts(self) -> Mask:
        """Which members have no coupling that pushes cranks apart."""
        weight = 1.0 if self.network is None else self.network.weight[:, None]
        positive = (self.coupling * weight >= 0).all(0)
        if self.coupling_law == SINE or self.engines == 1:
            return positive
        return positive & self.law_sizes().gathers

    # The same equations averaged over a turn; see `turn_means`. The searches are jitted, so that
    # calls outside a program reuse their compiled loops.

    def prepared(self) -> "Batch":
        """This batch with its `operating_point`. Its parameters must not change afterwards."""
        if self.has_closed_forms:
            return self
        engine, speed, hot = self.engine, self.free_speed(), None
        if engine.has_heat and not engine.defines("heat_intake"):
            hot = jnp.broadcast_to(bottom_is_hot(engine), speed.shape)
        point = OperatingPoint(speed, jnp.broadcast_to(self.own_damping(speed), speed.shape), hot)
        batch = self.replace(operating_point=point)
        if self.coupling_law.built_in:
            return batch
        sizes = jax.tree.map(lambda size: size[None], batch.law_sizes())
        return self.replace(operating_point=point._replace(law_sizes=sizes))

    def _formulas(self) -> PistonEngine:
        return cast(PistonEngine, self.engine)

    def mean_torque(self, speed: PerEngine) -> PerEngine:
        """Each engine's mean torque at a steady speed, less its load's."""
        if self.engine.built_in:
            return self._formulas().mean_torque(speed) - self.load_torque(speed)
        return turn_means.mean_torque(self.engine, speed) - self.load_torque(speed)

    def stall_torque(self) -> PerEngine:
        """Each engine's mean torque on a slow crank."""
        if self.engine.built_in:
            return self._formulas().stall_torque()
        return turn_means.stall_torque(self.engine)

    def sense_of_rotation(self) -> Array:
        """1 for an engine that drives its crank forward, and −1 for backward."""
        if self.engine.built_in:
            return self._formulas().sense_of_rotation()
        return turn_means.sense_of_rotation(self.engine)

    def free_speed(self) -> PerEngine:
        """Each engine's quasilinear mean speed under its load, if it were uncoupled."""
        if self.speed_is_linear:
            return self._formulas().free_speed(self.loads)
        return self.operating_point.speed if self.operating_point else self._balanced_speed()

    @jax.jit
    def _balanced_speed(self) -> PerEngine:
        at_rest = self.mean_torque(jnp.zeros_like(self.loads))
        return turn_means.balanced_speed(self.mean_torque, at_rest, self.engine.speed_limit())

    @jax.jit
    def torque_and_damping(self, speed: Array) -> tuple[PerEngine, PerEngine]:
        """`mean_torque` at a speed, and how fast it falls with the speed."""
        return turn_means.falling_slope(self.mean_torque, jnp.broadcast_to(speed, self.loads.shape))

    def own_damping(self, speed: ArrayLike | None = None) -> PerEngine:
        """The rate at which an uncoupled engine's speed recovers; by default, at its free speed."""
        if speed is None and self.operating_point:
            return self.operating_point.damping
        speed = self.free_speed() if speed is None else speed
        if self.speed_is_linear:
            return self._formulas().damping(speed)
        _, damping = self.torque_and_damping(jnp.asarray(speed, self.loads.dtype))
        return damping

    @jax.jit
    def typical_load(self) -> PerEngine:
        """The load that halves each engine's unloaded speed, and so takes about the most power."""
        idle = jnp.zeros_like(self.loads)
        speed = self.replace(loads=idle).free_speed() / 2

        def newton(_: int, loads: PerEngine) -> PerEngine:
            surplus, slope = jax.jvp(
                lambda x: self.replace(loads=x).mean_torque(speed), (loads,), (idle + 1,)
            )
            return loads - surplus / jnp.where(slope != 0, slope, jnp.inf)

        return lax.fori_loop(0, _LOAD_STEPS, newton, idle)

    def standing_heat(self) -> PerEngine:
        """Roughly the heat that passes through each engine."""
        if self.engine.built_in:
            return self._formulas().standing_heat()
        return turn_means.heat_size(self.engine, self.free_speed())

    # Making a batch, and checking it.

    @classmethod
    def of(cls, system: System, observe: ObserveFunction | None = None) -> "Batch":
        """A batch of one member, whose equations have been checked on sample states."""
        batch = cls.untried(system)
        if observe is not None:
            batch = batch.replace(observer=Observer.of(observe, batch))
        batch.require_usable()
        return batch

    @classmethod
    def untried(cls, system: System) -> "Batch":
        """A batch of one member. Only the shapes that its equations return are checked."""
        engine, law = system.engine.resolved(), load_law_of(system.load_law)
        batch = cls(system.loads, system.coupling, engine, system.network, law)
        coupling_law = coupling_law_of(system.coupling_law)
        batch = batch.replace(coupling_law=coupling_law, engine_digest=engine_digest(engine))
        return batch.map(lambda leaf: leaf.reshape(-1, 1))

    def digest(self) -> str:
        """A digest of what a user's engine, laws and observables compute; empty for none.

        It is the same in every process that has the same equations and the same JAX.
        """
        observed = f"{self.observer.shapes} {self.observer.digest}" if self.observer else ""
        words = [self.engine_digest, self.load_law.digest, observed]
        words += [] if self.coupling_law.built_in else [self.coupling_law.digest]
        return "" if self.built_in else digest_of(*words)

    def traced_again(self) -> "Batch":
        """This batch with what its functions compute now, and in this process."""
        law, digest = load_law_of(self.load_law.argument), engine_digest(self.engine)
        batch = self.replace(load_law=law, engine_digest=digest, observer=None)
        batch = batch.replace(coupling_law=coupling_law_of(self.coupling_law.argument))
        if (observer := self.observer) is None:
            return batch
        return batch.replace(observer=Observer.of(observer.function, batch, observer.view))

    @property
    def built_in(self) -> bool:
        """Whether none of its functions is a user's."""
        parts = self.engine, self.load_law, self.coupling_law
        return all(part.built_in for part in parts) and self.observer is None

    @property
    def speed_is_linear(self) -> bool:
        """Whether the engine's formulas for the free speed and the damping hold."""
        return self.engine.built_in and self.load_law == CONSTANT

    @property
    def has_closed_forms(self) -> bool:
        """Whether those hold and the coupling is the sine, so that nothing has to be examined."""
        return self.speed_is_linear and self.coupling_law == SINE

    def require_usable(self) -> None:
        """Refuse a user's function that breaks a rule of `probe`."""
        self.coupling_law.require_usable()
        if not self._own_functions():
            return
        if is_traced(self):  # then only the operations can be checked, and not the values
            jax.eval_shape(Batch._findings, self)
            return
        with outside_any_trace():
            findings = jax.device_get(self._findings())
        for name, found in zip(self._own_functions(), findings, strict=True):
            found.require(name)

    def keeps_rules(self) -> Mask:
        """For which members a user's functions work entry by entry, and are periodic.

        This also covers the members that `require_usable` cannot see: traced ones, and those
        between the samples of a sweep.
        """
        kept = jnp.ones(self.members, bool)
        for found in () if self.built_in else self._findings():
            kept &= found.entrywise & found.periodic
        return kept

    @jax.jit
    def _findings(self) -> list[probe.Findings]:
        functions, crank = self._own_functions(), Crank(*[self.loads] * len(Crank._fields))
        for name, function in functions.items():
            if function.differentiated:
                require_forward_derivative(name, function.values, crank)
        free = self.free_speed()
        free = jnp.where(abs(free) < self.engine.speed_limit(), free, 0)
        return [probe.tried(each, free) for each in functions.values()]

    def _own_functions(self) -> dict[str, probe.Function]:
        """Each function that a user wrote, under the name that messages give it."""

        def results(equation: Equation, crank: Crank) -> Array:
            found = jax.tree.leaves(equation.of(self.aligned_with(crank).engine, crank))
            return jnp.stack([conformed(each, crank.omega) for each in found])

        found = {
            each.label(self.engine): probe.Function(functools.partial(results, each), at_rest=True)
            for each in own_equations(self.engine)
        }
        if not self.load_law.built_in:
            law = probe.Function(lambda crank: self.load_torque(crank.omega)[None])
            found["load_law(load, omega)"] = law
        if (observer := self.observer) is not None:
            found["observe(state, system)"] = probe.Function(
                lambda crank: observer.rows(self, crank)[None], differentiated=False
            )
        return found

    def valid(self) -> Mask:
        """Which members have valid parameters. Traced ones escape the constructors' checks."""
        values = self.parameters()
        arrays = jax.tree.leaves((values, self._strength()))
        checks = [jnp.isfinite(x) for x in arrays]
        checks += [limits.holds(values[name]) for name, limits in self.engine.ranges.items()]
        return jnp.stack([check.all(0) for check in checks]).all(0)

    def runs_away(self) -> Mask:
        """Which members have a load that is bound to drive them out of the model's range."""
        damping = self.own_damping(0.0 if self.speed_is_linear else None)
        held_back = self.largest_coupling_torque() / damping
        return (abs(self.free_speed()) - held_back >= self.engine.speed_limit()).any(0)


def batch_field(t: ArrayLike, state: State, batch: Batch) -> State:
    """The vector field of a batch, for states of shape (engine, member)."""
    return State(state.omega, batch.acceleration(Crank.at(*state)))


def vector_field(t: ArrayLike, state: State, system: System) -> State:
    """The time derivative of a state. It fits `diffrax.ODETerm` as it is.

    Args:
        t: Unused, since the system is autonomous.
        state: Angles and speeds, of shape (..., engine).
        system: The engines.

    >>> rate = js.vector_field(0.0, js.State([0.0, 0.0], [0.1, 0.1]), js.System(loads=[0, 0]))
    >>> print(rate.omega)
    [-0.0001 -0.0001]
    """
    batch, crank = _batch_of_one(state, system)
    return State(crank.omega[..., 0], batch.acceleration(crank)[..., 0])


class EnergyFlows(NamedTuple):
    """The rates at which energy enters and leaves each engine, of shape (..., engine).

    Attributes:
        power: What the load takes: its torque times the speed.
        heat_bottom, heat_top: The heat flowing into the gas from each plate.
        friction_power: What friction takes. Under a coupling law other than "sine" it includes half
            of the power that the engine's edges take, of which a spring later gives its part back.
    """

    power: Array
    heat_bottom: Array
    heat_top: Array
    friction_power: Array


def energy_flows(state: State, system: System) -> EnergyFlows:
    """Each engine's power, heat fluxes and friction loss at a state.

    Integrate them beside `vector_field` to get the work and the heat. A flow that the engine's
    model does not define is NaN.

    Args:
        state: Angles and speeds, of shape (..., engine).
        system: The engines.

    >>> flows = js.energy_flows(js.State([0.0, 0.0], [0.1, 0.2]), js.System(loads=[1e-5, 1e-5]))
    >>> print(flows.power, flows.friction_power)
    [1.e-06 2.e-06] [1.e-05 4.e-05]
    """
    batch, crank = _batch_of_one(state, system)
    engine, unknown = batch.aligned_with(crank).engine, jnp.full_like(crank.omega, jnp.nan)
    power = batch.load_torque(crank.omega) * crank.omega
    heat = batch.heat_fluxes(crank) if engine.has_heat else (unknown, unknown)
    friction = engine.friction_power(crank) if engine.defines("friction_power") else unknown
    if batch.coupling_law != SINE:
        friction += batch.coupling_loss(crank)
    return EnergyFlows(*(conformed(x, crank.omega)[..., 0] for x in (power, *heat, friction)))


def _batch_of_one(state: State, system: System) -> tuple[Batch, Crank]:
    """Check a user's state and system, and give both an axis that holds one member."""
    require_x64()
    engines = require_system(system).loads.shape[-1]
    if not np.iterable(state) or len(state) != len(State._fields):
        raise InputError(f"state must be a State(theta, omega), got {type(state).__name__}")
    theta, omega = (jnp.asarray(part, dtype=jnp.float64) for part in state)
    if theta.shape != omega.shape or theta.shape[-1:] != (engines,):
        raise InputError(
            f"state.theta and state.omega must both have shape (..., {engines}), "
            f"got shapes {theta.shape} and {omega.shape}"
        )
    batch = Batch.untried(jax.tree.map(jnp.asarray, system))
    return batch, Crank.at(theta[..., None], omega[..., None])
