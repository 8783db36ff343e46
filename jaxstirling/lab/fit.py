"""Fit a rig's parameters to measured speeds, by gradients through the simulation."""

import dataclasses
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from .._checks import InputError, one_of, require, require_x64
from ..runtime.entry import entry_point
from ..solve.options import checked_rtol
from .least_squares import RANGE, LeastSquares, Minimum
from .measurements import Measurements
from .prediction import PerPoint, Prediction, Predictor, value_of
from .rig import MODELS, Rig, check_range, parameter_names
from .uncertainty import misfit_cautions, outlier_cautions, parameter_cautions, standard_errors

_LARGEST = {"swing": 1.0}  # No other parameter has a largest value.
# Two minima fit about equally well if their costs differ by less than a shift of this many standard
# errors would cause. They are distinct if they lie more than twice as many standard errors apart.
_STANDARD_ERRORS = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted rig. Printing it gives a report.

    Attributes:
        rig: The rig with the fitted values.
        values: The fitted values by name, in SI units.
        uncertainties: Their standard errors; infinite where the data do not fix a value.
        correlation: Their correlation matrix.
        measurements: The data.
        omega: The model's speed at each measurement, rad/s. Also called `speed`.
        rms: The root mean square of the residuals, rad/s.
        converged: Whether the search ended at a minimum, with every speed and every derivative
            converged.
        warnings: Reasons for caution.
    """

    rig: Rig
    values: dict[str, float]
    uncertainties: dict[str, float]
    correlation: Float[np.ndarray, "parameter parameter"]
    measurements: Measurements
    speed: PerPoint
    rms: float
    converged: bool
    warnings: tuple[str, ...]

    @property
    def omega(self) -> PerPoint:
        return self.speed

    def __repr__(self) -> str:
        lines = [
            f"Fit to {len(self.speed)} points: RMS residual {self.rms / (2 * np.pi):.4g} Hz "
            f"({self.rms:.4g} rad/s){'' if self.converged else ', not converged'}"
        ]
        for name, value in self.values.items():
            unit = "" if self.rig.unit_of(name) == "1" else f" {self.rig.unit_of(name)}"
            lines.append(f"  {name} = {value:.5g} +/- {self.uncertainties[name]:.2g}{unit}")
        return "\n".join(lines)


@entry_point
def fit(
    rig: Rig,
    measurements: Measurements,
    parameters: Sequence[str] | None = None,
    *,
    weighted: bool = False,
    rtol: float = 1e-6,
) -> Fit:
    """Fit some of a rig's parameters, by least squares on the speed of a running engine.

    Args:
        rig: The model, the fixed values and the starting values.
        measurements: From `load_measurements`, or built from arrays.
        parameters: The names to fit. The default is swing and lag, or friction. "load" fits the
            rig's load, where the measurements give none.
        weighted: Divide each residual by its standard deviation.
        rtol: As for `average`.

    >>> rig = js.load_rig("examples/rig.toml")
    >>> found = js.fit(rig, js.load_measurements("examples/synthetic_speeds.csv"), weighted=True)
    >>> print(f"{found.rig.swing:.2f}")
    0.18
    """
    require_x64()
    names, weights = _checked(rig, measurements, parameters, weighted)
    predictor = Predictor(rig, measurements, names, float(checked_rtol(rtol)))
    largest = np.array([_LARGEST.get(name, np.inf) for name in names])
    upper = np.minimum(np.log(largest / predictor.starting), RANGE)
    problem = LeastSquares(predictor, measurements.omega, weights, upper)
    best, *others = problem.minima()
    model = predictor.simulated(best.logs)
    if not np.isfinite(model.omega).all() or not model.omega.any():
        raise InputError(
            "the model does not turn at the measured conditions; check the rig's values and the "
            "units and signs of the data, or fit other parameters"
        )

    def values_at(minimum: Minimum) -> dict[str, float]:
        # Rounding could carry a value past its limit.
        values = np.minimum(predictor.starting * np.exp(minimum.logs), largest)
        return dict(zip(names, values.tolist(), strict=True))

    # Stated deviations are believed, unless the residuals show them to be too small.
    variance = max(problem.variance(best), 1 if weighted else 0)
    spread, correlation = standard_errors(problem.jacobian(best.logs), variance, problem.size)
    notes = outlier_cautions(measurements, model.omega, predictor.jacobian(best.logs))
    notes += parameter_cautions(names, spread, correlation)
    notes += misfit_cautions(measurements, model.omega)
    notes += [f"{names[i]} ended at the limit of its range" for i in np.flatnonzero(best.at_limit)]
    for other in others:
        as_good = other.cost - best.cost < _STANDARD_ERRORS**2 * variance
        if as_good and (abs(other.logs - best.logs) > 2 * _STANDARD_ERRORS * spread).any():
            listed = ", ".join(f"{name} = {x:.5g}" for name, x in values_at(other).items())
            notes.append(f"the data fit about as well with {listed}")
            break
    failures = _failures(problem.is_stationary(best), model)
    for note in notes + failures:
        warnings.warn(note, stacklevel=3)
    values = values_at(best)
    return Fit(
        rig=rig.replace(**values),
        values=values,
        uncertainties={name: values[name] * float(spread[i]) for i, name in enumerate(names)},
        correlation=correlation,
        measurements=measurements,
        speed=model.omega,
        rms=float(np.sqrt(np.mean((model.omega - measurements.omega) ** 2))),
        converged=not failures,
        warnings=(*notes, *failures),
    )


def _failures(stationary: bool, model: Prediction) -> list[str]:
    """The reasons why a fit has not converged."""
    notes = []
    if not stationary:
        notes.append(
            "the search did not converge; try starting values nearer the data, or leave out the "
            "points nearest to stall"
        )
    if not model.converged.all():
        notes.append(f"the simulation did not converge at {np.sum(~model.converged)} points")
    if model.unsettled.any():
        notes.append(
            f"the derivatives did not settle at {np.sum(model.unsettled)} points, so finite "
            "differences stand in for them, and the uncertainties are only a guide"
        )
    return notes


def _checked(
    rig: Rig, data: Measurements, parameters: Sequence[str] | None, weighted: bool
) -> tuple[list[str], PerPoint]:
    """The names to fit, and the residuals' weights."""
    if not isinstance(rig, Rig) or not isinstance(data, Measurements):
        raise InputError(
            f"fit takes a Rig and Measurements, got {type(rig).__name__} and "
            f"{type(data).__name__}; load_rig and load_measurements read them from files"
        )
    if parameters is None:
        parameters = MODELS[rig.model].usually_fitted
    asked = (
        parameters if np.iterable(parameters) and not isinstance(parameters, str) else [parameters]
    )
    asked = ["load" if name == "loads" else name for name in asked]
    known = (*parameter_names(rig.model), "load")
    names = list(dict.fromkeys(one_of("parameter to fit", name, known) for name in asked))
    if not 0 < len(names) < len(data.speed):
        raise InputError(
            "a fit needs at least one parameter, and more points than parameters; got "
            f"{len(names)} parameters and {len(data.speed)} points"
        )
    if "load" in names and data.load is not None:
        raise InputError("the load cannot be fitted, since the measurements give it")
    for name in names:
        require(f"the starting value of {name}", value_of(rig, name), lambda x: x > 0, "positive")
    if not data.omega.any():
        raise InputError("every measured speed is 0, but a fit needs an engine that turns")
    check_range(rig, "delta_t", data.delta_t)
    if not weighted:
        return names, np.ones(len(data.speed))
    if data.sd is None:
        raise InputError(
            "a weighted fit needs standard deviations, but the measurements have no column sd"
        )
    require("each standard deviation in a weighted fit", data.sd, lambda x: x > 0, "positive")
    return names, 1 / data.sd
