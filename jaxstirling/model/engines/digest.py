"""Check the form of a user's engine, and tell its equations from all others."""

from typing import NamedTuple

from ...runtime.tracing import ENTRY, digest_of, trace
from ..state import Crank
from .base import AbstractEngine


class Equation(NamedTuple):
    """A method that gives some arrays for each crank."""

    name: str
    results: int = 1

    def of(self, engine: AbstractEngine, crank: Crank) -> object:
        return getattr(engine, self.name)(crank.cos if self.name == "volume" else crank)

    def label(self, engine: AbstractEngine) -> str:
        return f"{type(engine).__name__}.{self.name}"


# Each comes before those that may call it, so that a fault is reported where it arises.
_EQUATIONS = (
    Equation("volume"),
    Equation("pressure"),
    Equation("temperature"),
    Equation("piston_torque"),
    Equation("torque"),
    Equation("heat_fluxes", results=2),
    Equation("heat_intake"),
    Equation("friction_power"),
    Equation("entropy_production"),
)
_PROPERTIES = (
    "speed_limit",
    "is_heated",
    "gross_torque",
    "heat_per_temperature",
    "entropy_per_loss",
)


def own_equations(engine: AbstractEngine) -> list[Equation]:
    """The equations that a user wrote.

    A method called `volume`, say, counts only if a built-in base class has one, and so calls it.
    """
    bases = [base for base in type(engine).__mro__ if base.__module__.startswith(__package__)]
    known = [each for each in _EQUATIONS if any(each.name in vars(base) for base in bases)]
    return [each for each in known if engine.overrides(each.name)]


def engine_digest(engine: AbstractEngine) -> str:
    """A digest of what a user's methods compute as of now. It is empty for a built-in engine."""
    if engine.built_in:
        return ""
    entries = engine.with_values(**dict.fromkeys(engine.parameters(), ENTRY))
    crank = Crank._make([ENTRY] * len(Crank._fields))
    words = [base.__name__ for base in type(engine).__mro__ if vars(base).get("built_in")]
    words += [*engine.parameters(), *(f"{name} {it.wanted}" for name, it in engine.ranges.items())]
    for equation in own_equations(engine):
        traced = trace(equation.label(engine), equation.of, entries, crank)
        traced.require_entrywise(equation.results)
        words += equation.name, traced.digest
    for name in filter(engine.overrides, _PROPERTIES):
        traced = trace(f"{type(engine).__name__}.{name}", getattr(type(engine), name), entries)
        traced.require_entrywise()
        words += name, traced.digest
    if engine.overrides("gas"):
        words.append(trace(f"{type(engine).__name__}.gas", type(engine).gas, entries, crank).digest)
    return digest_of(*words)
