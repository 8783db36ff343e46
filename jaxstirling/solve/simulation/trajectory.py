"""What `simulate` returns, and how it follows from the sampled states."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ...model.arrays import show
from ...model.state import Crank, State
from .conditions import Conditions, Instant, Motion

Quantities = dict[str, Float[Array, "time engine"]]


class Trajectory(eqx.Module):
    """A motion, sampled at `ts`. Arrays have the shape (time, engine).

    Attributes:
        ts: The times.
        theta: Crank angles, counted on without wrapping.
        omega: Crank speeds.
        volume: Gas volumes. Like the next three, it is NaN if the engine's model has none.
        temperature: Gas temperatures.
        heat_bottom: Heat fluxes into the gas from the bottom plate; NaN in the lag model.
        heat_top: The same from the top plate.
        power: The load's torque times ω.
        success: False if the motion or the schedule left the model's range, or the steps ran out.
            Samples from that moment on are NaN.
        pressure: Gas pressures, or NaN.
        work: The work done on each load since `ts[0]`. It is integrated with the motion, so it
            does not depend on the number of samples.
        heat: The heat taken from each hot plate since `ts[0]`, likewise; NaN if the model has none.
    """

    ts: Float[Array, " time"]
    theta: Float[Array, "time engine"]
    omega: Float[Array, "time engine"]
    volume: Float[Array, "time engine"]
    temperature: Float[Array, "time engine"]
    heat_bottom: Float[Array, "time engine"]
    heat_top: Float[Array, "time engine"]
    power: Float[Array, "time engine"]
    success: Bool[Array, ""]
    pressure: Float[Array, "time engine"]
    work: Float[Array, "time engine"]
    heat: Float[Array, "time engine"]

    @property
    def final_state(self) -> State:
        """The state at the last time, as a `start` to go on from."""
        return State(self.theta[..., -1, :], self.omega[..., -1, :])

    @property
    def converged(self) -> Bool[Array, ""]:
        """`success`, under the name that every result answers to."""
        return self.success

    def __repr__(self) -> str:
        times, engines = self.theta.shape[-2:]
        return f"Trajectory({times} times, {engines} engines, success={show(self.success)})"


@jax.jit
def quantities_along(
    conditions: Conditions, ts: Float[Array, " time"], packed: Float[Array, "time 4 engine 1"]
) -> Quantities:
    """A trajectory's arrays, from its samples."""
    samples = Motion(*jnp.moveaxis(packed, 1, 0))

    def quantities(t: Instant, state: Motion, reached: Bool[Array, ""]) -> dict[str, Array]:
        # NaN is kept out of the formulas, so as not to spoil derivatives.
        crank = Crank.at(*(jnp.where(reached, part, 0) for part in (state.theta, state.omega)))
        batch = conditions.at(t)
        gas, (bottom, top) = batch.engine.gas(crank), batch.heat_fluxes(crank)

        def known(values: Array, defined: bool = True) -> Array:
            values = jnp.broadcast_to(values, crank.omega.shape)
            return jnp.where(reached & defined, values, jnp.nan)[:, 0]

        return {
            "theta": known(crank.theta),
            "omega": known(crank.omega),
            "volume": known(gas.volume),
            "pressure": known(gas.pressure),
            "temperature": known(gas.temperature),
            "heat_bottom": known(bottom, batch.engine.has_heat),
            "heat_top": known(top, batch.engine.has_heat),
            "power": known(batch.load_torque(crank.omega) * crank.omega),
            "work": known(state.work),
            "heat": known(state.heat, batch.engine.has_heat),
        }

    good = jax.vmap(conditions.allow)(ts, samples)
    reached = good.all() | (jnp.arange(len(ts)) < good.argmin())
    return jax.vmap(quantities)(ts, samples, reached)


@jax.jit
def trajectory_of(ts: Float[Array, " time"], quantities: Quantities) -> Trajectory:
    return Trajectory(ts=ts, success=jnp.isfinite(quantities["omega"]).all(), **quantities)
