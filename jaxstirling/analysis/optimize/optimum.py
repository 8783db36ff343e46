"""The result of a search."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ... import theory
from ..._checks import InputError
from ...ensemble.members.family import Family
from ...model.loads import CONSTANT
from ...model.show import show
from ...model.state import State
from ...model.system import System
from ...solve.averaging.regime import Regime
from .objective import Objective
from .unknowns import Source, Variables

if TYPE_CHECKING:
    import xarray as xr

PerRun = Float[np.ndarray, "*run"]
_SHARED = ("system", "history", "objective", "start", "_objective")  # fields with no run in front


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best point that was found, how to reach it, and how safe it is.

    With many runs, the run is the first axis of each array, and one whose first guess does not
    turn has NaN.

    Attributes:
        system: Kept for older programs; use `best_system`. It is the best system after `optimize`,
            but the one that was given after `optimize_loads`.
        value: The objective there.
        converged: Whether that is a local maximum within the bounds.
        stopped: Why the run ended: "optimum", "bound", "edge of locking", "edge of stalling",
            "edge of stability", "edge of the model", "unsettled motion", "undefined objective",
            "no progress" or "iteration limit".
        parameters: The best values, under the names that were varied.
        loads: All loads, varied or not.
        coupling: K, varied or not.
        regime: The kind of motion, as a `Regime`.
        omega: Each engine's mean speed.
        state: A state on that motion. As a `start`, it gives `value`.
        reached: Whether `start` leads to that motion too.
        value_from_start: The objective of the motion that `start` leads to.
        history: A record array over iterations, with `value`, `loads` and each varied name.
        objective: "efficiency" or "power", or "objective" for a function.
        start: The start that was given.
    """

    system: Source
    value: PerRun
    converged: Bool[np.ndarray, "*run"]
    stopped: Shaped[np.ndarray, "*run"]
    parameters: dict[str, Float[np.ndarray, "*run_and_entry"]]
    loads: Float[np.ndarray, "*run engine"]
    coupling: PerRun
    regime: Int[np.ndarray, "*run"]
    omega: Float[np.ndarray, "*run engine"]
    state: State
    reached: Bool[np.ndarray, "*run"]
    value_from_start: PerRun
    history: np.recarray
    objective: str
    start: str | State
    _objective: Objective = dataclasses.field(metadata={"static": True})

    def run(self, number: int = 0) -> "Optimum":
        """One of the runs, as a result of its own."""
        found = self
        if np.ndim(self.value):
            names = [x.name for x in dataclasses.fields(self) if x.name not in _SHARED]
            picked = jax.tree.map(lambda x: x[number], {name: vars(self)[name] for name in names})
            picked["parameters"] = {name: picked["parameters"][name] for name in self.parameters}
            history = self.history[:, number].view(np.recarray)
            found = dataclasses.replace(self, **picked, history=history)
        if np.isnan(found.value):
            return found
        values = self.variables.unnamed(found.parameters)
        best = self.variables.source_at(values, load=found.loads, coupling=found.coupling)
        return dataclasses.replace(found, system=best)

    @property
    def best_system(self) -> Source:
        """The system or rig with the best values. Of many runs, choose one with `run` first."""
        if np.size(self.value) > 1:
            raise InputError(
                f"each of these {np.size(self.value)} runs has its own best system; "
                "choose one, as in run(0).best_system"
            )
        if np.isnan(self.value).any():
            raise InputError(f"this run has no best system: it could not start ({self.stopped})")
        return self.run().system

    @functools.cached_property
    def unlocking_margin(self) -> PerRun:
        """The share by which K may slowly fall before the engines unlock: 1 − K_bd/K.

        NaN unless several engines are locked by their coupling. Like `stall_margin` and
        `landscape`, it is computed when it is first asked for.
        """
        from .margins import unlocking_margin

        margins = [
            unlocking_margin(each.system) if each._is(Regime.LOCKED) else np.nan
            for each in self._runs()
        ]
        return np.reshape(margins, np.shape(self.value))[()]

    @functools.cached_property
    def stall_margin(self) -> PerRun:
        """The share by which all loads may rise at once before an engine stops, to three digits."""
        from .margins import stall_margin

        margins = [
            stall_margin(each.system, each.state, self._objective.gradients)
            if np.isfinite(each.value)
            else np.nan
            for each in self._runs()
        ]
        return np.reshape(margins, np.shape(self.value))[()]

    @functools.cached_property
    def landscape(self) -> "xr.Dataset":
        """A rough sweep around the search, along the branch of its best point.

        Its axes are the first two variables. It is taken at the coupling of the first run that
        could start, unless that was varied.
        """
        from .landscape import survey

        return survey(self._objective, self.comparable_runs())

    def path(self, name: str) -> Float[np.ndarray, "iteration ..."]:
        """A varied parameter at each iteration, and then at the best point.

        For a name that stands for several values, it gives their mean.
        """
        named = {x: np.append(self.history[x], [best], 0) for x, best in self.parameters.items()}
        values, positions = self.variables.unnamed(named), self.variables.positions(name)
        if (positions < 0).all():
            raise InputError(f"{name} was not varied; choose from: {', '.join(self.parameters)}")
        return values[..., positions[positions >= 0]].mean(-1)

    def comparable_runs(self) -> list["Optimum"]:
        """The runs that could start, and that differ from the first only in what was varied."""
        runs = [each for each in self._runs() if np.isfinite(each.value)]
        varied = "coupling" in self.variables.varied
        return [each for each in runs if varied or each.coupling == runs[0].coupling]

    @property
    def variables(self) -> Variables:
        """What was varied, with its names and units."""
        return self._objective.variables

    @property
    def unit(self) -> str:
        """The unit of `value`. That of a function counts as "1"."""
        return "W" if self.variables.family.si and self.objective == "power" else "1"

    @property
    def formula_total_load(self) -> float:
        """The quasilinear theory's best total load; NaN unless it describes this search."""
        return self._formula()[0]

    @property
    def formula_value(self) -> float:
        """The theory's power at that load, or its efficiency with the Carnot factor |ΔT|."""
        return self._formula()[1]

    def _formula(self) -> tuple[float, float]:
        family, named = self.variables.family, self.objective in theory.OBJECTIVES
        if not (has_formula(family) and self.variables.varied == ("load",) and named):
            return np.nan, np.nan
        system, units = family.system()
        total, value = _best_in_theory(system, self.objective)
        unit = units.of("power" if self.objective == "power" else "")
        return float(total) * units.torque, float(value) * unit

    def _runs(self) -> list["Optimum"]:
        return [self.run(number) for number in range(np.size(self.value))]

    def _is(self, regime: Regime) -> bool:
        return bool(np.isfinite(self.value) and self.regime == regime)

    def __repr__(self) -> str:
        shown = {self.objective: self.value, **self.parameters}
        listed = ", ".join(f"{name}={show(np.asarray(value))}" for name, value in shown.items())
        missed = "" if np.all(self.reached) else f", reached={np.asarray(self.reached).tolist()}"
        return f"Optimum({listed}, stopped={np.asarray(self.stopped).tolist()!r}{missed})"


def has_formula(family: Family) -> bool:
    """Whether `theory.optimal_total_load` describes these systems."""
    return family.has_theory and family.load_law == CONSTANT


@functools.partial(jax.jit, static_argnums=1)
def _best_in_theory(system: System, objective: str) -> tuple[Float[Array, ""], Float[Array, ""]]:
    engines = len(system.loads)
    total = theory.optimal_total_load(system.engine, engines, objective)
    shared = System(jnp.full(engines, total / engines), engine=system.engine)
    return total, theory.power(shared) if objective == "power" else theory.efficiency(shared)
