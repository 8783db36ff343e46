"""Check the simulation's gradient by finite differences, and the optimum formula by both."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ... import theory
from ..._checks import InputError
from ...ensemble.members.family import Family, family_of
from ...model.engines.conductance import Engine
from ...model.starts import checked_start
from ...model.state import State
from ...model.system import System
from ...runtime.entry import entry_point
from ...runtime.progress import report
from ...runtime.threads import interruptible
from ...solve.average import average
from ...solve.averaging.regime import Regime
from .objective import Function, Objective
from .scaling import PerVariable, allows, stall_coupling, stall_loads
from .unknowns import Source, Variables

FORMULA_TOLERANCE = 1e-9  # This is far above rounding, and far below a wrong formula's 1e-2.
GRADIENT_TOLERANCE = 1e-4  # This leaves room for the larger curvature near a resonance.
RTOL = 1e-10  # With this tolerance, the differences between runs keep seven digits.
# The step of the differences, as a share of a parameter's size. Their error is about
# RTOL / _STEP from noise and _STEP⁴ from truncation, both far inside the tolerance.
_STEP = 1e-3
_MOST_LOADS = 4  # By default the derivatives by this many loads are checked.
# Differences of fourth order, as the weight of the value at each multiple of the step. The forward
# ones serve at the lower end of a parameter's range.
_CENTRAL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}
_NOISE = sum(map(abs, _CENTRAL.values()))  # The differences multiply a run's error by this.
_ROOT_TOLERANCE = 1e-7  # The best load is found to this share, since offsets are printed to 1e-5.
_SECANT_STEPS = 12  # A slope that is close to linear needs about four.
_CURVE = np.linspace(0.96, 1.04, 17)  # These shares of the formula's load cover its 1% offset.
_FRICTION_FACTORS = (1.0, 0.5, 0.25)
_NO_FORMULA: dict[str, Any] = {
    **dict.fromkeys(("formula_load", "formula_slope"), np.nan),
    **dict.fromkeys(("frictions", "best_loads", "offsets"), np.empty(0)),
    "formula_passed": None,
    "curves": np.empty((3, 0)),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """Three separate statements. Printing it gives their table.

    Statements (a) and (c) need the formula, which is for the efficiency of the built-in engine
    under constant loads. Without it their numbers are NaN or empty.

    Attributes:
        formula_load: The formula's best total load.
        formula_slope: (a) d ln(efficiency) / d ln(load) of the quasilinear theory, at that load.
        formula_passed: Whether that vanishes, to rounding. `None` if there is no formula.
        parameters: (b) The names of the derivatives.
        gradient: The objective's derivatives by `jax.grad`, at the system's own values.
        differences: The same by fourth-order central differences.
        noise: The error that the runs' tolerance may cause in each of those differences.
        gaps: The gaps between those, over the largest entry. Each derivative is first multiplied by
            its parameter's size, so that their units do not matter.
        gradient_error: The largest gap.
        gradient_passed: Whether that is within 1e-4.
        frictions: (c) The friction, halved and halved again.
        best_loads: For each, the total load at which the simulation's gradient vanishes.
        offsets: Their relative distance from the formula's. NaN if there is no such load.
        curves: Rows of total loads, and of the theory's and the simulation's slopes there.
        unit: The unit of the torques.
        objective: What was differentiated.
        converged: Whether every simulation of (b) converged.
    """

    formula_load: float
    formula_slope: float
    formula_passed: bool | None
    parameters: tuple[str, ...]
    gradient: Float[np.ndarray, " parameter"]
    differences: Float[np.ndarray, " parameter"]
    gaps: Float[np.ndarray, " parameter"]
    gradient_error: float
    gradient_passed: bool
    frictions: Float[np.ndarray, " friction"]
    best_loads: Float[np.ndarray, " friction"]
    offsets: Float[np.ndarray, " friction"]
    curves: Float[np.ndarray, "3 load"]
    unit: str
    objective: str
    converged: bool
    noise: Float[np.ndarray, " parameter"]

    @property
    def passed(self) -> bool:
        """Whether (a) and (b) hold. (c) is a measurement, with nothing to pass."""
        return self.formula_passed is not False and self.gradient_passed

    def __repr__(self) -> str:
        outcome = {True: "PASS", False: "FAIL"}
        derivatives = zip(self.parameters, self.gradient, self.differences, self.noise, strict=True)
        gradient = [
            "b. The simulation's gradient agrees with finite differences: "
            f"{outcome[self.gradient_passed]}",
            f"     {f'd {self.objective} by':<16}{'jax.grad':>16}{'differences':>16}",
            *(_line(*each) for each in derivatives),
            f"     largest gap {self.gradient_error:.1e} of the largest entry "
            f"(limit {GRADIENT_TOLERANCE:.0e})",
            *([] if self.converged else [f"     not every run converged to rtol {RTOL:g}"]),
        ]
        if self.formula_passed is None:
            return "\n".join([*gradient, "a, c. No formula for the best load covers this case."])
        unit = "" if self.unit == "1" else f" (torques in {self.unit})"
        optima = zip(self.frictions, self.best_loads, self.offsets, strict=True)
        lines = [
            "a. The quasilinear efficiency is stationary at the formula's load: "
            f"{outcome[self.formula_passed]}",
            f"     total load {self.formula_load:.6e}{unit}",
            f"     relative slope {self.formula_slope:.1e} (limit {FORMULA_TOLERANCE:.0e})",
            *gradient,
            "c. Where the simulation's gradient vanishes, compared with the formula:",
            f"     {'friction':<16}{'best total load':>16}{'offset':>16}",
            *(f"     {gamma:<16.4g}{load:>16.6e}{gap:>+16.3%}" for gamma, load, gap in optima),
        ]
        return "\n".join(lines)


def _line(name: str, exact: float, rough: float, noise: float) -> str:
    if max(abs(exact), abs(rough)) < noise:
        return f"     {name:<16}  both are zero within the noise, {noise:.0e}"
    return f"     {name:<16}{exact:>16.7g}{rough:>16.7g}  +/- {noise:.0e}"


@entry_point
@interruptible
def gradient_check(
    system: Source,
    start: str | State = "drifting",
    *,
    parameters: str | Sequence[str] | None = None,
    objective: str | Function = "efficiency",
) -> GradientCheck:
    """Check the simulation's gradient, and the formula for the most efficient load.

    Statement (b) is taken at the system's own values. (a) and (c) are taken with the total load
    shared equally among locked engines.

    Args:
        system: A `System` or a `Rig`.
        start: The start for (b).
        parameters: The derivatives for (b), named as in `optimize`. The default is the coupling,
            the first four loads, and the parameters that an engine of your own has added.
        objective: What to differentiate, as in `optimize`.
    """
    family = family_of(system)
    checked_start(start, family.engines)
    target = Objective(
        system, objective, _usual(family) if parameters is None else parameters, RTOL
    )
    variables, covered = target.variables, family.has_theory and target.name == "efficiency"
    report(doing="checking the formula")
    formula = _check_formula(family) if covered else _NO_FORMULA

    report(doing="taking the gradient")
    exact, sizes = target.by_reverse_mode(variables.given, start), _sizes(variables)
    if exact.motion.regime == Regime.FAILED or not np.isfinite(exact.value):
        raise InputError(f"this system has no finite {target.name}, so no gradient to check")
    report(doing="taking finite differences")
    differences, converged = _differences(target, start, _STEP * sizes)
    largest = max(abs(differences * sizes).max(), np.finfo(float).tiny)
    gaps = abs(exact.gradient - differences) * sizes / largest
    return GradientCheck(
        **formula,
        parameters=tuple(variables.labels()),
        gradient=exact.gradient,
        differences=differences,
        noise=_NOISE * RTOL * abs(float(exact.value)) / (_STEP * sizes),
        gaps=gaps,
        gradient_error=float(gaps.max()),
        gradient_passed=bool(gaps.max() <= GRADIENT_TOLERANCE),
        unit=family.unit_of("load"),
        objective=target.name,
        converged=converged and bool(exact.motion.converged),
    )


def _usual(family: Family) -> list[str]:
    # At K = 0 the least coupling can lock the engines, and differences would straddle that jump.
    coupling = ["coupling"] if family.defaults["coupling"] else []
    loads = [f"load{number + 1}" for number in range(min(family.engines, _MOST_LOADS))]
    built_in = {"load", "coupling", *Engine().parameters()}
    own = [] if family.si else [name for name in family.defaults if name not in built_in]
    return coupling + loads + own


def _sizes(variables: Variables) -> PerVariable:
    """A typical value of each variable. For the torques it is the best load."""
    values, family = abs(variables.gather(variables.given)), variables.family
    sizes = np.where(values > 0, values, 1)
    sizes[variables.belong_to("load")] = abs(stall_loads(family)).mean() / 2
    sizes[variables.belong_to("coupling")] = stall_coupling(family) / 2
    return sizes


def _differences(
    objective: Objective, start: str | State, steps: PerVariable
) -> tuple[PerVariable, bool]:
    """The gradient by finite differences, and whether all their runs converged."""
    variables, converged = objective.variables, True
    values, gradient = variables.gather(variables.given), np.zeros_like(steps)
    for position, ((name, _), step) in enumerate(zip(variables.entries, steps, strict=True)):
        both_sides = allows(variables.family, name, values[position] + min(_CENTRAL) * step)
        for multiple, weight in (_CENTRAL if both_sides else _FORWARD).items():
            shifted = values + multiple * step * (np.arange(len(values)) == position)
            value, result = objective.at(variables.scatter(shifted, variables.given), start)
            gradient[position] += weight * float(value) / step
            converged &= bool(result.converged)
    return gradient, converged


def _check_formula(family: Family) -> dict[str, Any]:
    """The fields of `GradientCheck` for statements (a) and (c)."""
    (system, units), engines = family.system(), family.engines
    formula = float(theory.optimal_total_load(system.engine, engines))
    # Equal loads lock at any coupling above zero.
    locked = system if system.coupling > 0 else system.replace(coupling=abs(formula) / engines)
    if average(locked.replace(load=formula / engines), "locked").regime != Regime.LOCKED:
        raise InputError(
            "the engines do not turn locked at the formula's load, so there is no optimum to "
            "check; raise delta_t or the coupling, or lower the friction"
        )

    in_theory = jax.value_and_grad(lambda x: theory.efficiency(locked.replace(load=x / engines)))
    efficiency, slope = in_theory(formula)
    relative_slope = float(slope * formula / efficiency)
    friction = system.engine.parameters()["friction"]
    lighter = [locked.replace(friction=factor * friction) for factor in _FRICTION_FACTORS]
    formulas = np.array([theory.optimal_total_load(each.engine, engines) for each in lighter])
    best = np.array(list(map(_best_total, lighter, formulas)))
    totals = formula * _CURVE
    _, theory_slopes = np.transpose([in_theory(total) for total in totals])
    slopes = np.array([theory_slopes, [_simulated_slope(locked, total) for total in totals]])
    return {
        "formula_load": formula * units.torque,
        "formula_slope": relative_slope,
        "formula_passed": abs(relative_slope) <= FORMULA_TOLERANCE,
        "frictions": np.mean(family.defaults["friction"]) * np.array(_FRICTION_FACTORS),
        "best_loads": best * units.torque,
        "offsets": best / formulas - 1,
        "curves": np.array([totals * units.torque, *slopes / units.torque]),
    }


def _simulated_slope(system: System, total: float) -> float:
    # The coupling is differentiated too, so that (b) can reuse the compiled program.
    torques = {"load": np.full_like(system.loads, total / len(system.loads))}
    torques["coupling"] = system.coupling
    slopes = jax.grad(lambda x: average(system.replace(**x), "locked", RTOL).efficiency)(torques)
    return float(np.mean(np.asarray(slopes["load"])))


def _best_total(system: System, guess: float) -> float:
    """The total load at which the simulation's slope vanishes, by the secant method."""
    from scipy.optimize import root_scalar

    def slope(share: float) -> float:
        # A slope is 0 where the engines stall, and that is no optimum.
        return (np.isfinite(share) and _simulated_slope(system, share * guess)) or np.nan

    found = root_scalar(slope, x0=1.0, x1=0.99, xtol=_ROOT_TOLERANCE, maxiter=_SECANT_STEPS)
    return found.root * guess if found.converged else np.nan
