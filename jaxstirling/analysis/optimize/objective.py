"""The objective of a search and its gradient, in the user's units.

The efficiency or the power, as a function of a few loads and K, is differentiated in forward mode
by the program that sweeps use, with all runs in one batch. Anything else is differentiated in
reverse mode, one run at a time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ... import theory
from ..._checks import InputError, one_of
from ...ensemble.backends.local import evaluate
from ...ensemble.members.family import family_of
from ...ensemble.members.grid import in_units
from ...ensemble.output.columns import OBSERVED, Columns
from ...ensemble.output.dataset import in_user_units
from ...model.names import EDGE_WEIGHT
from ...model.observer import ObserveFunction
from ...model.starts import checked_start, given
from ...model.state import State
from ...model.system import System
from ...model.units import Units
from ...runtime.threads import interruptible
from ...solve.average import average
from ...solve.options import Options, checked_options
from ...solve.results import Average
from .unknowns import Parameters, Points, Source, Values, Variables, of_runs

Function: TypeAlias = Callable[[Average, Source], ArrayLike]

# Up to this many derivatives, such as those by eight loads and K, forward mode is the quicker one.
_FEW_TANGENTS = 9


class Evaluation(NamedTuple):
    """The objective of some runs, and the motions that it was measured on."""

    parameters: Parameters
    value: Values
    # Σ |∂ objective / ∂ a · a| over the averages a, so that a relative error ε of those changes the
    # objective by up to ε times this. For the efficiency or the power it is the value's size.
    size: Values
    gradient: Points
    # The derivatives of the mean speeds are zeros in reverse mode, which does not compute them.
    speed_gradient: Float[np.ndarray, "run engine variable"]
    motion: Average


class Objective:
    """What is to be maximised, as a function of some variables.

    Attributes:
        name: "efficiency" or "power", or "objective" for the user's function.
        gradients: The parameters whose tangents are integrated for all runs at once, as in a
            sweep. It is empty if each run is differentiated by JAX instead.
    """

    def __init__(
        self,
        source: Source,
        objective: str | Function,
        vary: str | Sequence[str],
        rtol: float,
        max_steps: int | None = None,
        observe: ObserveFunction | None = None,
    ) -> None:
        self.options = checked_options(rtol, max_steps)
        self.variables = variables = Variables(source, vary, observe)
        family = variables.family
        self.function = objective if callable(objective) else None
        if not (callable(objective) or isinstance(objective, str)):
            raise InputError(
                "objective must be 'efficiency', 'power' or a function of (average, system), "
                f"got {objective!r}"
            )
        self.name = "objective"
        if self.function is None:
            self.name = one_of("objective", objective, theory.OBJECTIVES)
        if self.name == "efficiency" and not family.has_heat:
            raise InputError(
                f"the {family.model} model defines no heat flux, and so has no efficiency; "
                "take the power as the objective"
            )
        if family.observe is not None and self.function is None:
            raise InputError(f"observe has no effect on the {self.name}; it is for a function")
        if family.observe is not None and family.si:
            raise InputError("observe needs a System here; take rig.system()")
        tangents = sum(np.size(variables.given[name]) for name in variables.varied)
        by_torques = set(variables.varied) <= {"load", "coupling"}
        as_a_sweep = self.function is None and by_torques and tangents <= _FEW_TANGENTS
        self.gradients = variables.varied if as_a_sweep else ()

    def of(self, result: Average, source: Source) -> Float[Array, ""]:
        """The objective of one system's averages."""
        if self.function is None:
            return vars(result)[self.name]
        value = self.function(result, source)
        if not eqx.is_array_like(value) or np.shape(value) or jnp.iscomplexobj(value):
            found = (
                f"shape {np.shape(value)}"
                if eqx.is_array(value) and np.ndim(value)
                else repr(value)
            )
            raise InputError(f"the objective must return one real number, got {found}")
        return jnp.asarray(value, float)

    def at(self, parameters: Parameters, start: str | State) -> tuple[Float[Array, ""], Average]:
        """One run's objective and averages. JAX can trace and differentiate this."""
        source, options = self.variables.source.replace(**parameters), self.options
        system, units = (
            (source, Units()) if isinstance(source, System) else family_of(source).system()
        )
        if isinstance(start, State):
            start = start._replace(omega=start.omega / units.speed)
        result = average(
            system,
            start,
            options.rtol,
            max_steps=options.max_steps or None,
            observe=self.variables.family.observe,
        )
        if self.variables.family.si:
            state = result.final_state._replace(omega=result.final_state.omega * units.speed)
            scaled = in_user_units(vars(result), units)
            result = dataclasses.replace(result, **scaled, final_state=state)
        return self.of(result, source), result

    @interruptible
    def evaluate(self, parameters: Parameters, start: str | State) -> Evaluation:
        """The objective and its gradient for each run. A `State` has one row per run."""
        if self.gradients:
            return self._as_a_sweep(parameters, start)
        each = []
        for run in range(len(parameters["load"])):
            own_start = of_runs(start, run) if isinstance(start, State) else start
            each.append(self.by_reverse_mode(of_runs(parameters, run), own_start))
        return jax.tree.map(lambda *parts: np.stack(parts), *each)

    def _as_a_sweep(self, parameters: Parameters, start: str | State) -> Evaluation:
        """Evaluate all runs as one batch, with the compiled program that sweeps use."""
        variables = self.variables
        options = dataclasses.replace(self.options, gradients=self.gradients)
        motion, slopes = long_run(variables, parameters, start, options)
        gradient, speed_gradient = (
            variables.gather({name: slopes[f"d_{result}_d_{name}"] for name in self.gradients})
            for result in (self.name, "omega")
        )
        value = vars(motion)[self.name]
        return Evaluation(parameters, value, abs(value), gradient, speed_gradient, motion)

    def by_reverse_mode(self, parameters: Parameters, start: str | State) -> Evaluation:
        """Evaluate one run. On a locked orbit the cost is the same for any number of variables."""
        variables = self.variables
        varied = {name: parameters[name] for name in variables.varied}
        try:
            (value, result), slopes = jax.value_and_grad(
                lambda varied: self.at(parameters | varied, start), has_aux=True
            )(varied)
        except jax.errors.JAXTypeError as error:
            if self.function is None:
                raise
            raise InputError(
                "JAX cannot differentiate the objective. Write it with jax.numpy, and without "
                "float(), math or numpy functions."
            ) from error
        size = abs(np.asarray(value))
        if self.function is not None:
            weights = eqx.filter_grad(self.of)(result, variables.source.replace(**parameters))
            averages = eqx.filter(result, eqx.is_inexact_array)
            terms = jax.tree.map(lambda w, a: np.nansum(abs(np.multiply(w, a))), weights, averages)
            size = np.asarray(sum(jax.tree.leaves(terms)))
        gradient = variables.gather(slopes)
        unknown = np.zeros((variables.family.engines, len(gradient)))
        return jax.device_get(Evaluation(parameters, value, size, gradient, unknown, result))


@interruptible
def long_run(
    variables: Variables, parameters: Parameters, start: str | State, options: Options
) -> tuple[Average, Columns]:
    """The averages of many runs, and their derivatives by the torques in `options.gradients`.

    All are in the user's units, with the run as first axis. The runs share the first one's network.
    """
    runs = len(parameters["load"])
    values = {name: value.T for name, value in parameters.items() if name != EDGE_WEIGHT}
    batch, units = variables.family.batch(values, runs)
    if EDGE_WEIGHT in parameters:
        batch = batch.with_parameters({EDGE_WEIGHT: parameters[EDGE_WEIGHT][0]})
    if isinstance(start, State):
        first = in_units(given(State(start.theta.T, start.omega.T)), units)
    else:
        first = checked_start(start, batch.engines)
    columns = evaluate(batch, first, options)

    # The solver leaves out a column that would say nothing.
    found: Columns = {
        "gradient_error": np.full(runs, np.nan),
        "single_precision": np.zeros(runs, bool),
    }
    found |= in_user_units(columns, units) | {"rtol": np.full(runs, options.rtol)}
    slopes = {name: found.pop(name) for name in list(found) if name.startswith("d_")}
    for name in options.gradients:
        slopes[f"d_omega_d_{name}"] = columns[f"d_omega_d_{name}"] * (units.speed / units.of(name))
    state = State(columns["final_theta"], columns["final_omega"] * units.speed)
    observed = {x.removeprefix(OBSERVED): columns[x] for x in columns if x.startswith(OBSERVED)}
    motion = Average(**found, final_state=state, observed=observed)
    return jax.tree.map(lambda x: np.moveaxis(x, -1, 0), (motion, slopes))
