"""The result of a search, and its margins to unlocking and to stall."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ... import theory
from ..._checks import InputError
from ...ensemble.members.family import family_of
from ...model.arrays import show
from ...model.state import State
from ...model.system import System
from ...solve.averaging.regime import Regime
from ...solve.options import Options
from ..host import SCAN_POINTS, bracket
from ..regimes import turns
from .objective import Objective, long_run
from .scaling import stall_loads
from .unknowns import Runs, Source, Values, Variables, of_runs

if TYPE_CHECKING:
    import xarray as xr

PerRun = Float[np.ndarray, "*run"]
_SHARED = ("system", "history", "objective", "start", "_objective")  # All runs share these.

# The margin to stall is a factor on the loads. Its runs only have to show whether the engines turn.
_MARGIN_RTOL = 1e-3
_MARGIN_WIDTH = 7e-4  # The first scan and one more batch bracket the factor to this width.
# One scan raises the loads by at most this factor, since loads far past stall are slow to solve.
_SCAN_SPAN = 2
# The scans end at this multiple of `stall_loads`. A load that falls with the speed, such as a
# viscous one, stops an engine only at several times that value.
_HEAVIEST = 100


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
            picked = of_runs({name: vars(self)[name] for name in names}, number)
            # JAX sorts the keys of a dict, so the user's order is restored here.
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
        margins = [_unlocking_margin(each) for each in self._runs()]
        return np.reshape(margins, np.shape(self.value))[()]

    @functools.cached_property
    def stall_margin(self) -> PerRun:
        """The share by which all loads may rise at once before an engine stops, to three digits."""
        margins = [_stall_margin(each) for each in self._runs()]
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
        if not (family.has_theory and self.variables.varied == ("load",) and named):
            return np.nan, np.nan
        system, units = family.system()
        total, value = _best_in_theory(system, self.objective)
        unit = units.of("power" if self.objective == "power" else "")
        return float(total) * units.torque, float(value) * unit

    def _runs(self) -> list["Optimum"]:
        return [self.run(number) for number in range(np.size(self.value))]

    def __repr__(self) -> str:
        shown = {self.objective: self.value, **self.parameters}
        listed = ", ".join(f"{name}={show(np.asarray(value))}" for name, value in shown.items())
        missed = "" if np.all(self.reached) else f", reached={np.asarray(self.reached).tolist()}"
        return f"Optimum({listed}, stopped={np.asarray(self.stopped).tolist()!r}{missed})"


def _unlocking_margin(best: Optimum) -> float:
    # These load SciPy's solvers, which a search that is not asked for its margins can do without.
    from ..bifurcations.unlocking import require_joined, unlocking

    if np.isnan(best.value) or best.regime != Regime.LOCKED or best.coupling <= 0:
        return np.nan
    family = family_of(best.system)
    try:
        require_joined(family, "a margin to unlocking")
    except InputError:
        return np.nan
    member, _ = family.batch({}, 1)
    return 1 - unlocking(member).coupling / member.coupling.item()


def _stall_margin(best: Optimum) -> float:
    if np.isnan(best.value):
        return np.nan
    if not best.loads.any():
        return np.inf
    # No derivative is needed, but asking for the search's own reuses its compiled program.
    options = Options(_MARGIN_RTOL, gradients=best._objective.gradients)
    variables = Variables(best.system, "load")

    def keep_turning(factors: Values) -> Runs:
        parameters, _ = variables.for_runs(np.outer(factors, best.loads), None)
        start = State(*(np.tile(part, (len(factors), 1)) for part in best.state))
        motion, _ = long_run(variables, parameters, start, options)
        return turns(motion.regime) & (motion.omega * best.state.omega > 0).all(1)

    to_stall = float(abs(stall_loads(variables.family)).max() / abs(best.loads).max())
    heaviest = _HEAVIEST * max(to_stall, 1)
    safe = 1.0
    while safe < heaviest:
        scan = safe * np.geomspace(1, _SCAN_SPAN, SCAN_POINTS)
        turning, stopped = bracket(keep_turning, scan, _MARGIN_WIDTH)
        if not np.isnan(stopped):
            return np.fmax(turning, safe) - 1
        safe = turning
    return np.inf


@functools.partial(jax.jit, static_argnums=1)
def _best_in_theory(system: System, objective: str) -> tuple[Float[Array, ""], Float[Array, ""]]:
    engines = len(system.loads)
    total = theory.optimal_total_load(system.engine, engines, objective)
    shared = System(jnp.full(engines, total / engines), engine=system.engine)
    return total, theory.power(shared) if objective == "power" else theory.efficiency(shared)
