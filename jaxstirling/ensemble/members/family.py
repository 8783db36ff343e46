"""Systems that differ only in the values of named parameters."""

import abc
import copy
from collections.abc import Mapping

import numpy as np

from ..._checks import InputError, is_traced, real_array
from ...model.arrays import Parameter
from ...model.coupling_laws import SINE, CouplingLaw
from ...model.dynamics import Batch
from ...model.engines.base import AbstractEngine
from ...model.engines.conductance import Engine
from ...model.loads import CONSTANT, LoadLaw
from ...model.names import EDGE_WEIGHT, Names, ParameterName
from ...model.network import Network
from ...model.observer import ObserveFunction, Observer, as_system
from ...model.parameters import Parameters
from ...model.state import State
from ...model.system import System, checked_system
from ...model.units import Units


class Family(abc.ABC):
    """A base system, and the way from parameter values in the user's units to a `Batch`.

    Attributes:
        defaults: Each parameter's value: a number, or an array with one per engine. The loads
            are called "load".
        per_engine: The parameters of which one engine's value has a name, such as "load2".
        engine_type: The class of the dimensionless engines.
        load_law: How a load's torque depends on the speed.
        coupling_law: How an edge's torque depends on its cranks.
        si: Whether the user's units are SI.
        observe: A user's function whose means are wanted; see `observing`.
    """

    defaults: dict[str, Parameter]
    per_engine: tuple[str, ...]
    network: Network | None
    engine_type: type[AbstractEngine]
    load_law: LoadLaw = CONSTANT
    coupling_law: CouplingLaw = SINE
    si: bool
    observe: ObserveFunction | None = None
    _observers: dict[tuple[int, ...], Observer]  # keyed by each parameter's number of rows

    @abc.abstractmethod
    def check(self, name: str, values: Parameter) -> None:
        """Refuse values outside a parameter's range."""

    @abc.abstractmethod
    def scale(self, values: dict[str, Parameter]) -> tuple[Batch, Units]:
        """The batch for parameter arrays of shape (1 or engine, member)."""

    @abc.abstractmethod
    def system(self) -> tuple[System, Units]:
        """The base system, dimensionless."""

    def unit_of(self, name: str) -> str:
        return "1"

    @staticmethod
    def view(state: State, one: Parameters) -> tuple[State, object]:
        """One member's state and engines, as `observe` is to get them."""
        return as_system(state, one)

    def observing(self, observe: ObserveFunction | None) -> "Family":
        """The same systems, in batches that also average a user's function."""
        family = copy.copy(self)
        family.observe, family._observers = observe, {}
        return family

    def with_observer(self, batch: Batch) -> Batch:
        if self.observe is None:
            return batch
        # What the function returns may depend on which parameters have a value for each engine.
        rows = tuple(map(len, batch.parameters().values()))
        if rows not in self._observers:
            self._observers[rows] = Observer.of(self.observe, batch, self.view)
        return batch.replace(observer=self._observers[rows])

    @property
    def model(self) -> str:
        """The name of the engines' model."""
        return self.engine_type.model

    @property
    def has_heat(self) -> bool:
        """Whether the model defines a heat flux, and so an efficiency."""
        return self.engine_type.has_heat

    @property
    def has_theory(self) -> bool:
        """Whether the closed forms in `theory` describe these systems."""
        return (
            self.engine_type is Engine and self.load_law == CONSTANT and self.coupling_law == SINE
        )

    @property
    def engines(self) -> int:
        return len(self.defaults["load"])

    @property
    def names(self) -> Names:
        return Names(self.defaults, self.per_engine, self.engines, self.network)

    def split(self, name: str) -> ParameterName:
        """Take a name apart: "load2" is ("load", 1), and "sigma" is ("sigma", None)."""
        return self.names.split(name)

    def checked(self, name: str, values: Parameter) -> np.ndarray:
        """Convert the values that a parameter is to take in some members."""
        if is_traced(values):
            raise InputError(f"{name} is being traced; use average() under JAX transformations")
        if name in ("loads", "network"):  # a list of these could mean one system, or an axis
            advice = "give load1, load2, ..., or load for all"
            advice = advice if name == "loads" else "set it in the system"
            raise InputError(f"unknown parameter {name!r}: {advice}")
        base, _ = self.split(name)
        if base == EDGE_WEIGHT:
            raise InputError(
                f"{name} cannot be given here, because systems that run together share one "
                f"network. Set it beforehand, with system.replace({name}=...)."
            )
        array = real_array(name, values)
        self.check(base, array)
        return array

    def merged(self, varied: Mapping[str, Parameter], size: int) -> dict[str, Parameter]:
        """The defaults overlaid with some values, each of shape (1 or engine, 1 or member)."""
        values: dict[str, Parameter] = {
            name: None if value is None else np.reshape(value, (-1, 1))
            for name, value in self.defaults.items()
        }
        changes = {name: np.ones((1, size)) * value for name, value in varied.items()}
        return self.names.overlaid(values, changes)

    def batch(self, varied: Mapping[str, Parameter], size: int) -> tuple[Batch, Units]:
        """A batch of `size` members. Each varied parameter has one value, or one per member."""
        batch, units = self.scale(self.merged(varied, size))
        batch = batch.map(lambda leaf: np.broadcast_to(leaf, (len(leaf), size)))
        batch = batch.replace(loads=np.broadcast_to(batch.loads, (self.engines, size)))
        return self.with_observer(batch), units


class Description(abc.ABC):
    """Engines that are described in other terms than a `System`'s, as a `Rig` is."""

    @abc.abstractmethod
    def replace(self, **values: object) -> "Description":
        """A copy with some values changed. They may be traced."""

    @abc.abstractmethod
    def _family(self) -> Family:
        """The family around these engines."""


class _SystemFamily(Family):
    def __init__(self, system: System) -> None:
        self._system, self._batch = system, Batch.untried(system)
        self.load_law, self.coupling_law = self._batch.load_law, self._batch.coupling_law
        parameters = system.engine.parameters()
        self.defaults = {"coupling": system.coupling, "load": system.loads, **parameters}
        self.per_engine = ("load", *parameters)
        self.network, self.engine_type, self.si = system.network, type(system.engine), False

    def check(self, name: str, values: Parameter) -> None:
        self._system.engine.checked(name, values)

    def scale(self, values: dict[str, Parameter]) -> tuple[Batch, Units]:
        batch = self._batch.with_parameters(values)
        return batch.replace(engine=batch.engine.resolved()), Units()

    def system(self) -> tuple[System, Units]:
        return self._system, Units()


def family_of(source: System | Description) -> Family:
    """The family around a `System` or a `Rig`."""
    if isinstance(source, Description):
        return source._family()
    if is_traced(source):
        raise InputError("system is being traced; use average() under JAX transformations")
    return _SystemFamily(checked_system(source))
