"""The units in which the models are dimensionless."""

from typing import NamedTuple

from .arrays import Parameter

GAS_CONSTANT = 8.314  # J/(mol K), as rounded by Amemiya and Izumida (2026)


class Units(NamedTuple):
    """The size of each dimensionless unit, in the units that the user works in."""

    speed: Parameter = 1.0
    torque: Parameter = 1.0
    temperature: Parameter = 1.0
    load: Parameter = 1.0  # that of torque under the constant law; see `LoadLaw.units`
    coupling: Parameter = 1.0  # that of torque under the sine; see `CouplingLaw.units`

    def of(self, dimension: str) -> Parameter:
        power = self.torque * self.speed
        return {
            "": 1.0,
            "time": 1 / self.speed,
            "speed": self.speed,
            "rate": self.speed,
            "torque": self.torque,
            "per torque": 1 / self.torque,
            "per coupling": 1 / self.coupling,
            "power per coupling": power / self.coupling,
            "load": self.load,
            "coupling": self.coupling,
            "per load": 1 / self.load,
            "power per load": power / self.load,
            "power": power,
            "temperature": self.temperature,
            "entropy rate": power / self.temperature,
        }[dimension]


class BaseUnits(NamedTuple):
    """The three units from which all others follow."""

    speed: Parameter
    torque: Parameter
    temperature: Parameter

    def of(self, dimension: str) -> Parameter:
        return Units(*self, load=self.torque, coupling=self.torque).of(dimension)
