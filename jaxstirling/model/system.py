"""A set of coupled engines."""

import dataclasses
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import numpy as np

from .._checks import InputError, is_traced, real_axis, real_number
from ..runtime.devices import committed_to
from .arrays import show
from .coupling_laws import SINE, CouplingFunction, checked_coupling_law
from .engines.base import AbstractEngine, table_advice
from .engines.conductance import Engine
from .loads import CONSTANT, LoadFunction, checked_load_law
from .names import Names
from .network import Network, as_network
from .units import Units


class System(eqx.Module):
    """Engines that each drive a load, and pull on each other.

        dω_i/dt = torque_i − load torque_i − K Σ_j A_ij sin(θ_i − θ_j)

    Args:
        loads: One load per engine. Their number is the number of engines.
        coupling: K. It is never divided by the number of engines.
        engine: The engines' parameters, each shared or one per engine.
        network: The weights A. `None` couples every pair with weight 1. Otherwise give
            "all-to-all", "chain", "ring", "star", "lattice" or "lattice:3x4"; a symmetric
            matrix, dense or SciPy sparse; a NetworkX graph; or the path of an edge list.
        load_law: A load's torque. "constant" is `load`, "viscous" is `load·ω`, and "quadratic"
            is `load·ω|ω|`. Or give a function of `(load, omega)` that works entry by entry.
        coupling_law: What stands in place of the sine. "viscous" is ω_i − ω_j. Or give a function
            of `(angle, speed)`, which are θ_i − θ_j and ω_i − ω_j for an edge with i < j. Engine i
            then feels −K A_ij times its value, and engine j the opposite.

    >>> js.System(loads=[1e-5, 2e-5, 3e-5], coupling=6e-5, network="ring").network
    Network(3 engines, 3 edges)
    """

    loads: Any
    coupling: Any
    engine: AbstractEngine
    network: Network | None
    load_law: str | LoadFunction = eqx.field(static=True)
    coupling_law: str | CouplingFunction = eqx.field(static=True, default=SINE.name)

    def __init__(
        self,
        loads: Any = (8.5324e-7, 1.2799e-5),
        coupling: Any = 0.0,
        engine: AbstractEngine = Engine(),  # noqa: B008 (immutable)
        network: Any = None,
        load_law: str | LoadFunction = "constant",
        coupling_law: str | CouplingFunction = "sine",
    ) -> None:
        self.loads = real_axis("loads", loads)
        self.coupling = real_number("coupling", coupling)
        size = len(self.loads)
        for name, value in require_engine(engine).parameters().items():
            if getattr(value, "shape", ()) not in ((), (size,)):
                raise InputError(
                    f"{name} must be one number or one per engine, shape ({size},), "
                    f"got shape {value.shape}{table_advice(engine)}"
                )
        self.engine = engine
        self.network = as_network(network, size)
        self.load_law = checked_load_law(load_law)
        self.coupling_law = checked_coupling_law(coupling_law)
        # The checks above bring values to the host. The loads keep where they had been placed.
        if (device := committed_to((loads, coupling))) and not is_traced(self.loads):
            self.loads = jax.device_put(self.loads, *device)

    def replace(self, **changes: Any) -> "System":
        """A copy with some values changed. They are checked, and may be traced.

        Args:
            **changes: Any argument of `System`, or any parameter of its engine. As in `sweep`,
                `load` sets all loads, and `load2` or `friction2` the second engine's value.
                `edge_weight` sets the weights of the edges of `network`, and `edge_weight2` the
                second edge's.

        >>> changed = js.System().replace(load2=2e-5, friction=2e-3)
        >>> print(changed.loads[1], changed.engine.friction)
        2e-05 0.002
        """
        if "load" in changes and "loads" in changes:
            raise InputError("give either load or loads, not both")
        device = committed_to((changes, self))
        parts = {field.name: vars(self)[field.name] for field in dataclasses.fields(self)}
        parts |= {name: changes.pop(name) for name in parts if name in changes}
        loads, engine = real_axis("loads", parts["loads"]), require_engine(parts["engine"])
        values = {"load": loads, **engine.parameters()}
        parts["network"] = network = as_network(parts["network"], len(loads))
        found = Names([*values, "coupling"], values, len(loads), network).replaced(values, changes)
        parts |= {name: found.pop(name) for name in parts if name in found}
        parts["engine"] = engine.replace(**found)
        if device and not is_traced(parts["loads"]):
            parts["loads"] = jax.device_put(np.asarray(parts["loads"]), *device)
        return System(**parts)

    def __repr__(self) -> str:
        law = "" if self.load_law == CONSTANT.name else f", load_law={self.load_law!r}"
        law += "" if self.coupling_law == SINE.name else f", coupling_law={self.coupling_law!r}"
        return (
            f"System(loads={show(self.loads)}, coupling={show(self.coupling)}, "
            f"engine={self.engine!r}, network={self.network!r}{law})"
        )


@runtime_checkable
class _InOtherUnits(Protocol):
    """What a `Rig` is to the model."""

    def system(self) -> System: ...

    def units(self) -> Units: ...


def checked_system(system: object) -> System:
    """Validate again, because `equinox.tree_at` and `jax.tree.map` skip the constructors."""
    system = require_system(system)
    return (jax.device_get(system) if committed_to(system) else system).replace()


def require_system(system: object) -> System:
    """Refuse anything else, and say how to get a `System` from it."""
    if isinstance(system, System):
        return system
    advice = ""
    if isinstance(system, _InOtherUnits):
        advice = ". This function is dimensionless: give rig.system(), and convert by rig.units()"
    elif isinstance(system, AbstractEngine):
        advice = "; give System(engine=engine)"
    raise InputError(f"system must be a System, got {type(system).__name__}{advice}")


def require_engine(engine: object) -> AbstractEngine:
    """Refuse anything else, and say how to get an engine from it."""
    if not isinstance(engine, AbstractEngine):
        got = type(engine).__name__
        if isinstance(engine, type):
            got = f"the class {engine.__name__} itself; write {engine.__name__}()"
        elif isinstance(engine, System):
            got += "; give system.engine"
        elif isinstance(engine, _InOtherUnits):
            got += "; give rig.system().engine, which is dimensionless"
        raise InputError(f"engine must be an Engine or another AbstractEngine, got {got}")
    return engine
