"""A real engine in SI units, and its scaling to the dimensionless models."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._checks import InputError, is_traced, one_of, real_array, real_axis, real_number, require
from ..ensemble.members.family import Description, Family
from ..model.arrays import Parameter, show
from ..model.coupling_laws import (
    SINE,
    CouplingFunction,
    checked_coupling_law,
    coupling_law_of,
    for_speeds_in,
)
from ..model.dynamics import Batch
from ..model.engines.base import NON_NEGATIVE, POSITIVE
from ..model.engines.conductance import Engine
from ..model.engines.lag import LagEngine
from ..model.engines.piston import PistonEngine
from ..model.loads import (
    CONSTANT,
    LoadFunction,
    checked_load_law,
    dimensionless,
    load_law_of,
)
from ..model.names import EDGE_WEIGHT
from ..model.network import as_network, require_known
from ..model.parameters import Parameters
from ..model.state import State
from ..model.system import System
from ..model.units import BaseUnits, Units

UNITS = {
    "volume": "m^3",
    "piston_area": "m^2",
    "crank_radius": "m",
    "inertia": "kg m^2",
    "friction": "N m s",
    "air_pressure": "Pa",
    "moles": "mol",
    "top_temperature": "K",
    "conductance": "W/K",
    "swing": "1",
    "pressure_factor": "1",
    "lag": "s",
    "delta_t": "K",
    "loads": "N m",
    "coupling": "N m",
}
MODELS: dict[str, type[PistonEngine]] = {each.model: each for each in (Engine, LagEngine)}
_CONDITIONS = ("delta_t", "loads", "coupling")  # how the engine is run, not what it is
_OWN = {name for each in MODELS.values() for name in each.rig_parameters}
_SHARED = tuple(name for name in UNITS if name not in (*_OWN, *_CONDITIONS))


def parameter_names(model: str) -> tuple[str, ...]:
    """The parameters that describe an engine of some model."""
    return (*_SHARED, *MODELS[model].rig_parameters)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Rig(Description):
    """Identical engines in SI units.

    `sweep`, the bifurcation analyses, the optimisers and `gradient_check` accept a rig in
    place of a `System`, and then take and give SI units.

    Attributes:
        model: "conductance" (the paper's) or "lag".
        volume: The gas volume with the piston at its lowest, m³.
        piston_area: m².
        crank_radius: m.
        inertia: Of the crank and flywheel, kg m².
        friction: N m s.
        air_pressure: Pa.
        moles: The amount of gas, mol.
        top_temperature: K.
        conductance: Between gas and plates, W/K. Conductance model only.
        swing: The share of ΔT that the gas goes through. Lag model only.
        pressure_factor: Scales the gas pressure. Lag model only.
        lag: The delay of the gas temperature, s. Lag model only.
        delta_t: The bottom plate's temperature less the top plate's, K.
        loads: One per engine. The default is one engine with no load.
        coupling: N m, or N m s under the viscous coupling law.
        network: As for `System`.
        load_law: As for `System`. Loads are in N m if "constant", N m s if "viscous", and N m s² if
            "quadratic". A function gets a load as it is and a speed in rad/s, and gives N m.
        coupling_law: As for `System`. A function gets a speed in rad/s, and gives a pure number.
    """

    model: str = None  # type: ignore[assignment]  # refused with a message, if missing
    volume: Parameter = None
    piston_area: Parameter = None
    crank_radius: Parameter = None
    inertia: Parameter = None
    friction: Parameter = None
    air_pressure: Parameter = None
    moles: Parameter = None
    top_temperature: Parameter = None
    conductance: Parameter = None
    swing: Parameter = None
    pressure_factor: Parameter = None
    lag: Parameter = None
    delta_t: Parameter = None
    loads: Parameter = None
    coupling: Parameter = None
    network: object = None
    load_law: str | LoadFunction = CONSTANT.name
    coupling_law: str | CouplingFunction = SINE.name

    def __post_init__(self) -> None:
        if self.model is None:
            raise InputError("model is missing; it is 'conductance' or 'lag'")
        checked_load_law(self.load_law)
        checked_coupling_law(self.coupling_law)
        needed = parameter_names(one_of("model", self.model, MODELS))
        for name, unit in UNITS.items():
            value = vars(self)[name]
            if value is None:
                if name in needed:
                    raise InputError(
                        f"{name} is missing; the {self.model} model needs it, in {unit}"
                    )
                continue
            if name not in (*needed, *_CONDITIONS):
                raise InputError(f"{name} has no meaning in the {self.model} model")
            value = (real_axis if name == "loads" else real_number)(name, value)
            check_range(self, name, value)
            plain = name != "loads" and not is_traced(value)
            object.__setattr__(self, name, float(value) if plain else value)
        if self.loads is not None:
            as_network(self.network, len(self.loads))
        else:
            require_known(self.network)

    def parameters(self) -> dict[str, Parameter]:
        """The numbers that were given, by name."""
        return {name: vars(self)[name] for name in UNITS if vars(self)[name] is not None}

    def replace(self, **values: object) -> "Rig":
        """A copy with some values changed. They may be traced, to differentiate `system()`.

        As in `System.replace`, `load2` is the second load and `edge_weight2` the second weight.
        """
        if "load" in values and "loads" in values:
            raise InputError("give either load or loads, not both")
        fields = {x.name: values.pop(x.name) for x in dataclasses.fields(self) if x.name in values}
        rig = dataclasses.replace(self, **fields)  # type: ignore[arg-type]
        if not values:
            return rig
        family = rig._family()
        loads = {"load": family.defaults["load"]}
        return dataclasses.replace(rig, **family.names.replaced(loads, values))

    def system(self) -> System:
        """The dimensionless system, for `average`, `simulate` and `theory`."""
        system, _ = self._family().system()
        return system

    def units(self) -> BaseUnits:
        """What the dimensionless `speed`, `torque` and `temperature` of 1 are in SI units."""
        _, units = self._family().system()
        return BaseUnits(units.speed, units.torque, units.temperature)

    def unit_of(self, name: str) -> str:
        """The SI unit of a parameter."""
        return self._family().unit_of("load" if name == "loads" else name)

    def _family(self) -> Family:
        return _RigFamily(self)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={show(np.asarray(x))}" for name, x in self.parameters().items())
        network = "" if self.network is None else f", network={self.network!r}"
        law = "" if self.load_law == CONSTANT.name else f", load_law={self.load_law!r}"
        law += "" if self.coupling_law == SINE.name else f", coupling_law={self.coupling_law!r}"
        return f"Rig(model={self.model!r}, {listed}{network}{law})"


def check_range(rig: Rig, name: str, values: Parameter) -> None:
    """Refuse values that one of a rig's parameters cannot take."""
    values, top = real_array(name, values), rig.top_temperature
    if is_traced((values, top)):
        return  # the solver flags what is out of range
    if name == "delta_t":
        wanted = f"between {-top:g} and {2 * top:g} K"
        require(name, values, lambda x: (x > -top) & (x < 2 * top), wanted)
    elif name in ("friction", "swing", "lag"):
        require(name, values, *MODELS[rig.model].ranges[name])
    elif name not in ("load", "loads", "coupling"):
        require(name, values, *(NON_NEGATIVE if name == "air_pressure" else POSITIVE))


class _RigFamily(Family):
    def __init__(self, rig: Rig) -> None:
        self._rig, self.si, self.per_engine = rig, True, ("load",)
        self.engine_type, self.load_law = MODELS[rig.model], load_law_of(rig.load_law)
        self.coupling_law = coupling_law_of(rig.coupling_law)
        loads = np.zeros(1) if rig.loads is None else rig.loads
        coupling = 0.0 if rig.coupling is None else rig.coupling
        self.defaults = {"coupling": coupling, "load": loads, "delta_t": rig.delta_t}
        self.defaults |= {name: rig.parameters()[name] for name in parameter_names(rig.model)}
        self.network = System(loads, network=rig.network).network

    def check(self, name: str, values: Parameter) -> None:
        check_range(self._rig, name, values)

    def unit_of(self, name: str) -> str:
        of_laws = {"load": self.load_law.si_unit, "coupling": self.coupling_law.si_unit}
        return (UNITS | of_laws | {EDGE_WEIGHT: "1"})[name]

    def scale(self, values: dict[str, Parameter]) -> tuple[Batch, Units]:
        batch, units = self._dimensionless(values)
        # A user's functions work in SI units, so the batch carries what they need to convert.
        si = {"speed": units.speed, "torque": units.torque}
        if self.observe is not None:
            batch = batch.replace(si=si | values)
        elif not (self.load_law.built_in and self.coupling_law.built_in):
            batch = batch.replace(si=si)
        return batch, Units(*(np.atleast_2d(unit)[0] for unit in units))

    def _dimensionless(self, si: dict[str, Parameter]) -> tuple[Batch, Units]:
        """The engines for SI values, which may be arrays or tracers, and their units."""
        if si["delta_t"] is None:
            raise InputError("delta_t is missing: give the temperature difference in K (--delta-t)")
        engine, units = MODELS[self.model].from_si(si)
        units = self.coupling_law.units(self.load_law.units(units))
        loads, coupling = si["load"] / units.load, si["coupling"] / units.coupling
        return Batch(loads, coupling, engine, self.network, self.load_law, self.coupling_law), units

    def system(self) -> tuple[System, Units]:
        batch, units = self._dimensionless(self.defaults)
        law, edge_law = self._rig.load_law, self._rig.coupling_law
        if not isinstance(law, str):
            law = dimensionless(law, units.speed, units.torque)
        if not isinstance(edge_law, str) and self.coupling_law.has_damper:
            edge_law = for_speeds_in(units.speed, edge_law)
        engine = batch.engine.replace()
        return System(batch.loads, batch.coupling, engine, self.network, law, edge_law), units

    @staticmethod
    def view(state: State, one: Parameters) -> tuple[State, Rig]:
        # The rig is not checked, since its values are traced.
        rig, si = object.__new__(Rig), dict(one.si)
        loads = jnp.broadcast_to(si.pop("load"), state.omega.shape)
        values = {name: value for name, (value,) in si.items() if name in UNITS}
        vars(rig).update(dict.fromkeys(UNITS) | values, loads=loads, model=one.engine.model)
        vars(rig).update(network=one.network, load_law=one.load_law.argument)
        vars(rig).update(coupling_law=one.coupling_law.argument)
        return state._replace(omega=state.omega * si["speed"]), rig
