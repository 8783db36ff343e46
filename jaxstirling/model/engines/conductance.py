"""The engine model of Yin, Kori and Izumida (2023)."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..arrays import Parameter
from ..state import Crank
from ..units import GAS_CONSTANT, Units
from . import turn_means
from .base import NON_NEGATIVE, POSITIVE, Range
from .piston import PistonEngine, closed_form

_BOTH_PLATES_ABOVE_ZERO = Range(lambda x: abs(x) < 2, "between -2 and 2, ends excluded")


class Engine(PistonEngine):
    """The minimal model of a low-temperature-differential Stirling engine.

        V = 2 + σ(1 − cos θ)
        T = (1 + ΔT sin θ / 2) / (1 + σ ω sin θ / (G V))
        torque = σ (T/V − P_air) sin θ − Γ ω

    All parameters are dimensionless, and each is one number or one per engine. The
    defaults are those of Yin, Kori and Izumida (2023). A subclass may add parameters and
    change the equations; see `AbstractEngine`.

    Args:
        sigma: σ, the power piston's half stroke as a share of the half volume.
        conductance: G, between the gas and the plates.
        friction: Γ, torque per unit speed.
        delta_t: ΔT, the bottom plate's temperature less the top plate's, over their mean.
        p_air: The pressure outside. `None` means 1/V(π/4), and follows `sigma`.

    >>> js.Engine(friction=2e-3)
    Engine(sigma=0.02, conductance=1.5, friction=0.002, delta_t=0.0341297, p_air=None)
    """

    sigma: Parameter = 0.02
    conductance: Parameter = 1.5
    friction: Parameter = 1e-3
    delta_t: Parameter = 1 / 29.3
    p_air: Parameter = None

    model: ClassVar[str] = "conductance"
    rig_parameters: ClassVar[tuple[str, ...]] = ("conductance",)
    usually_fitted: ClassVar[tuple[str, ...]] = ("friction",)
    ranges: ClassVar[dict[str, Range]] = {
        "sigma": POSITIVE,
        "conductance": POSITIVE,
        "friction": NON_NEGATIVE,
        "delta_t": _BOTH_PLATES_ABOVE_ZERO,
        "p_air": NON_NEGATIVE,
    }

    # The torque and the heat are small differences, which rounding would drown. So the gas is
    # described by its excesses V − 2, 2P − 1 and T − 1.

    def _excess_volume(self, crank: Crank) -> Array:
        if self.overrides("volume"):
            return self.volume(crank.cos) - 2
        return self.sigma * (1 - crank.cos)

    def _own_excess_pressure(self, crank: Crank) -> Array:
        """From P = T/V, multiplied through by G so that it needs only one division."""
        volume, expansion = self._excess_volume(crank), self.sigma * crank.omega * crank.sin
        heating = self.conductance * (self.delta_t * crank.sin - volume)
        return (heating - expansion) / (self.conductance * (2 + volume) + expansion)

    def _excess_pressure(self, crank: Crank) -> Array:
        if self.overrides("pressure"):
            return 2 * self.pressure(crank) - 1
        return self._own_excess_pressure(crank)

    def _excess_temperature(self, crank: Crank) -> Array:
        if self.overrides("temperature"):
            return self.temperature(crank) - 1
        pressure = self._excess_pressure(crank)
        return pressure + (1 + pressure) * (self._excess_volume(crank) / 2)

    def _pressure_above(self, crank: Crank, reference: ArrayLike) -> Array:
        return self._excess_pressure(crank) / 2 + (1 / 2 - reference)

    def pressure(self, crank: Crank) -> Array:
        return (1 + self._own_excess_pressure(crank)) / 2

    def temperature(self, crank: Crank) -> Array:
        return self.pressure(crank) * self.volume(crank.cos)

    def heat_fluxes(self, crank: Crank) -> tuple[Array, Array]:
        below_mean = -self._excess_temperature(crank)
        bottom = self.conductance / 2 * (1 + crank.sin) * (below_mean + self.delta_t / 2)
        top = self.conductance / 2 * (1 - crank.sin) * (below_mean - self.delta_t / 2)
        return bottom, top

    def heat_intake(self, crank: Crank) -> Array:
        return jnp.where(self.delta_t >= 0, *self.heat_fluxes(crank))

    def entropy_production(self, crank: Crank) -> Array:
        # Friction warms the cold plate.
        (bottom, top), upright = self.heat_fluxes(crank), self.delta_t >= 0
        from_hot = jnp.where(upright, bottom, top)
        if self.overrides("heat_intake"):
            from_hot = self.heat_intake(crank)
        to_cold = self.friction_power(crank) - jnp.where(upright, top, bottom)
        half_gap = jnp.where(upright, self.delta_t, -self.delta_t) / 2
        return to_cold * (1 / (1 - half_gap)) - from_hot * (1 / (1 + half_gap))

    def entropy_per_loss(self) -> Array:
        return 1 / (1 - abs(self.delta_t) / 2)

    def is_heated(self) -> Array:
        return (self.delta_t != 0) | self.overrides("heat_fluxes")

    @closed_form(turn_means.mean_torque)
    def mean_torque(self, speed: ArrayLike) -> Array:
        return self.stall_torque() - self.damping(speed) * speed

    @closed_form(turn_means.stall_torque)
    def stall_torque(self) -> Array:
        return self.drive_per_delta_t() * self.delta_t

    @closed_form(turn_means.free_speed)
    def free_speed(self, load: ArrayLike) -> Array:
        return (self.stall_torque() - load) / self.damping(0.0)

    @closed_form(turn_means.damping)
    def damping(self, speed: ArrayLike) -> Array:
        _, over_volume_squared = self.phase_means()
        return self.friction + self.sigma**2 / self.conductance * over_volume_squared

    def speed_limit(self) -> Array:
        # At higher speeds the denominator of T can pass through zero.
        return 2 * jnp.sqrt(1 + self.sigma) * self.conductance / self.sigma

    def heat_per_temperature(self) -> Array:
        return self.conductance

    @staticmethod
    def _unit_of_temperature(si: Mapping[str, Parameter]) -> Parameter:
        return si["top_temperature"] + si["delta_t"] / 2

    @staticmethod
    def _own_from_si(si: Mapping[str, Parameter], units: Units) -> dict[str, Parameter]:
        return {"conductance": si["conductance"] / (si["moles"] * GAS_CONSTANT * units.speed)}
