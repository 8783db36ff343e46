"""How the torque of a load depends on the speed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

from jax import Array

from ..runtime.tracing import ENTRY, trace
from .arrays import Parameter, conformed
from .laws import Law, checked_law, law_name
from .units import Units

LoadFunction: TypeAlias = Callable[[Parameter, Array], Array]


@dataclasses.dataclass(frozen=True)
class LoadLaw(Law):
    """A load's torque, as a function of its size and of the speed."""

    @property
    def si_unit(self) -> str:
        """That of a load. A user's function takes whichever SI unit it needs."""
        return "SI" if self.exponent is None else ("N m", "N m s", "N m s^2")[self.exponent]

    def units(self, units: Units) -> Units:
        """An engine's units, with that of this law's loads. A function's loads are not scaled."""
        load = 1.0 if self.exponent is None else units.torque / units.speed**self.exponent
        return units._replace(load=load)

    def torque(self, load: Parameter, omega: Array) -> Array:
        torque = self.function(load, omega)
        return torque if self.built_in else conformed(torque, load, omega)


def _constant(load: Parameter, omega: Array) -> Array:
    return load


def _viscous(load: Parameter, omega: Array) -> Array:
    return load * omega


def _quadratic(load: Parameter, omega: Array) -> Array:
    return load * omega * abs(omega)


CONSTANT = LoadLaw("constant", _constant, 0)
VISCOUS = LoadLaw("viscous", _viscous, 1)
LOAD_LAWS = {law.name: law for law in (CONSTANT, VISCOUS, LoadLaw("quadratic", _quadratic, 2))}


def checked_load_law(law: object) -> str | LoadFunction:
    return checked_law("load_law", law, LOAD_LAWS, "(load, omega)")


def load_law_of(law: str | LoadFunction) -> LoadLaw:
    """The law of that name, or the one that a function computes as of now."""
    if isinstance(law, str):
        return LOAD_LAWS[law]
    traced = trace("load_law(load, omega)", law, ENTRY, ENTRY)
    traced.require_entrywise()
    return LoadLaw(law_name(law), law, digest=traced.digest)


def dimensionless(law: LoadFunction, speed: Parameter, torque: Parameter) -> LoadFunction:
    """A law in SI units, as one for speeds and torques in the given units."""

    @functools.wraps(law, updated=())
    def scaled(load: Parameter, omega: Array) -> Array:
        return law(load, omega * speed) / torque

    return scaled
