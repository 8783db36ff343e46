"""The mechanics that the built-in models share: a gas between two plates drives a piston."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..arrays import Parameter, conformed
from ..state import Crank
from ..units import GAS_CONSTANT, Units
from . import turn_means
from .base import AbstractEngine, Gas

_Method = Callable[..., Array]


def closed_form(derived: _Method) -> Callable[[_Method], _Method]:
    """Mark a formula that holds for a built-in model alone. A subclass gets `derived` instead."""

    def decorate(formula: _Method) -> _Method:
        @functools.wraps(formula)
        def method(self: AbstractEngine, *arguments: Any, **keywords: Any) -> Array:
            return (formula if self.built_in else derived)(self, *arguments, **keywords)

        return method

    return decorate


class PistonEngine(AbstractEngine):
    """A piston on a crank. A model adds the pressure of its gas.

    V = 2 + σ(1 − cos θ)
    torque = σ (P − P_air) sin θ − Γ ω
    """

    sigma: eqx.AbstractVar[Parameter]
    friction: eqx.AbstractVar[Parameter]
    delta_t: eqx.AbstractVar[Parameter]
    p_air: eqx.AbstractVar[Parameter]

    optional: ClassVar[tuple[str, ...]] = ("p_air",)
    # The model's own parameters in a rig, and those that a fit varies by default.
    rig_parameters: eqx.AbstractClassVar[tuple[str, ...]]
    usually_fitted: eqx.AbstractClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def pressure(self, crank: Crank) -> Array:
        """The gas pressure that acts on the piston."""

    @abc.abstractmethod
    def temperature(self, crank: Crank) -> Array:
        """The gas temperature."""

    @abc.abstractmethod
    def mean_torque(self, speed: ArrayLike) -> Array:
        """The torque's mean over a turn at a steady speed, in quasilinear theory."""

    @abc.abstractmethod
    def stall_torque(self) -> Array:
        """The constant load under which the quasilinear mean speed falls to zero."""

    @abc.abstractmethod
    def free_speed(self, load: ArrayLike) -> Array:
        """The quasilinear mean speed of the uncoupled engine, under a constant load."""

    @abc.abstractmethod
    def damping(self, speed: ArrayLike) -> Array:
        """The rate at which a disturbed mean speed recovers, in quasilinear theory."""

    @staticmethod
    @abc.abstractmethod
    def _unit_of_temperature(si: Mapping[str, Parameter]) -> Parameter:
        """The temperature, in K, that the model calls 1."""

    @staticmethod
    @abc.abstractmethod
    def _own_from_si(si: Mapping[str, Parameter], units: Units) -> dict[str, Parameter]:
        """The `rig_parameters`, made dimensionless."""

    @classmethod
    def from_si(cls, si: Mapping[str, Parameter]) -> tuple[Self, Units]:
        """The engine for a rig's values, which may be arrays or tracers, and its units."""
        temperature = cls._unit_of_temperature(si)
        energy, half_volume = si["moles"] * GAS_CONSTANT * temperature, si["volume"] / 2
        speed = (energy / si["inertia"]) ** 0.5
        units = Units(speed, torque=energy, temperature=temperature, load=energy, coupling=energy)
        engine = object.__new__(cls).with_values(
            sigma=si["piston_area"] * si["crank_radius"] / half_volume,
            friction=si["friction"] * units.speed / energy,
            delta_t=si["delta_t"] / temperature,
            p_air=si["air_pressure"] * half_volume / energy,
            **cls._own_from_si(si, units),
        )
        return engine, units

    def volume(self, cos: ArrayLike) -> Array:
        return 2 + self.sigma * (1 - cos)

    def _pressure_above(self, crank: Crank, reference: ArrayLike) -> Array:
        return self.pressure(crank) - reference

    def gas(self, crank: Crank) -> Gas:
        parts = self.volume(crank.cos), self.temperature(crank), self.pressure(crank)
        return Gas(*(conformed(part, crank.omega) for part in parts))

    def piston_torque(self, crank: Crank) -> Array:
        """The torque of the gas and the air."""
        return self.sigma * self._pressure_above(crank, self.p_air) * crank.sin

    def torque(self, crank: Crank) -> Array:
        """Gas, air and friction torque together."""
        return self.piston_torque(crank) - self.friction * crank.omega

    def friction_power(self, crank: Crank) -> Array:
        """The power that the piston delivers and the shaft does not: Γω², plus any added loss."""
        if self.overrides("torque"):
            return (self.piston_torque(crank) - self.torque(crank)) * crank.omega
        return self.friction * crank.omega**2

    @closed_form(turn_means.sense_of_rotation)
    def sense_of_rotation(self) -> Array:
        """1 if the engine drives its crank forward, and −1 if backward."""
        return jnp.where(self.delta_t < 0, -1, 1)

    def gross_torque(self) -> Array:
        # The gas and the air each have a pressure of about 1/2.
        return self.sigma

    @closed_form(functools.partial(turn_means.heat_size, speed=0.0))
    def standing_heat(self) -> Array:
        """Roughly the heat that passes through an engine at rest."""
        # Quasilinear theory gives G |ΔT| / 8, and G is of order 1.
        return abs(self.delta_t) / 8

    def heat_per_radian(self) -> Array:
        """Roughly the heat that turning carries from one plate to the other."""
        # This is L12 / L11 of quasilinear theory, in the limit of a small stroke.
        return self.sigma / 8

    def phase_means(self) -> tuple[Array, Array]:
        """⟨sin²θ / V⟩ and ⟨sin²θ / V²⟩ over a turn, in closed form."""
        root = 2 * jnp.sqrt(1 + self.sigma)
        first = 1 / (2 + self.sigma + root)
        return first, first / root

    def drive_per_delta_t(self) -> Array:
        """The mean torque on a slow crank, per unit of the gas's swing in temperature."""
        over_volume, _ = self.phase_means()
        return self.sigma / 2 * over_volume

    def resolved(self) -> Self:
        """This engine with `p_air=None` replaced by its value, 1/V(π/4)."""
        if self.p_air is not None:
            return self
        return self.with_values(p_air=1 / self.volume(float(np.cos(np.pi / 4))))
