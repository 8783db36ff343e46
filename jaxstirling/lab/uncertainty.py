"""How far fitted values can be trusted.

The covariance of their logarithms is s² (JᵀJ)⁻¹, where J is the Jacobian of the weighted residuals
and s² is their variance. The cautions name what that linear estimate does not show.
"""

import itertools
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.optimize import linprog

from .._checks import listed
from .measurements import Measurements
from .prediction import Jacobian, Logs, PerPoint

Correlation: TypeAlias = Float[np.ndarray, "parameter parameter"]

# A direction in which a factor e changes the speeds by less than this share is free. It is a tenth
# of the error that the speeds may have by default.
NEGLIGIBLE_EFFECT = 1e-7
# A parameter takes part in a free direction if it has more of it than the derivatives' error gives.
_TAKES_PART = 1e-3
# Correlations above which two parameters count as one. Freeing either multiplies the other's
# standard error by 22 at the first, and by 5 at the second, which is for those known only roughly.
_INSEPARABLE, _INSEPARABLE_IF_ROUGH = 0.999, 0.98
_ROUGH, _UNDETERMINED = 0.1, 1.0  # relative standard errors
# The residuals are too large at this multiple of the stated deviations. With ten points or more,
# chance exceeds that in 1% of fits.
_EXCESS_SCATTER = 1.5
# A point is far out if it misses by this many standard deviations. Their estimate is rough, so
# the usual 3 would name good points.
_FAR_OUT = 6
_MEDIAN_TO_SD = 1.4826  # a normal variable's standard deviation over its median size
# It must also miss by a share of the typical speed, since the models are good to a few per cent at
# best. With few points to spare the scatter is unknown, and only a gross miss counts.
_LEAST_MISS, _GROSS_MISS, _FEW_TO_SPARE = 0.03, 0.25, 8


def standard_errors(jacobian: Jacobian, variance: float, size: float) -> tuple[Logs, Correlation]:
    """Relative standard errors and correlations. `size` is the norm of the weighted speeds."""
    _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
    floor = NEGLIGIBLE_EFFECT * max(singular.max(), size)
    covariance = (axes.T / np.maximum(singular, floor) ** 2) @ axes
    spread = np.sqrt(np.diag(covariance))
    free = (abs(axes[singular <= floor]) > _TAKES_PART).any(0)
    return np.where(free, np.inf, spread * variance**0.5), covariance / np.outer(spread, spread)


def parameter_cautions(names: list[str], spread: Logs, correlation: Correlation) -> list[str]:
    """Which parameters the data leave open, given their relative standard errors."""
    notes = []
    for i, j in itertools.combinations(range(len(names)), 2):
        limit = _INSEPARABLE_IF_ROUGH if min(spread[i], spread[j]) > _ROUGH else _INSEPARABLE
        if abs(correlation[i, j]) > limit:
            notes.append(
                f"the data cannot tell {names[i]} and {names[j]} apart (correlation "
                f"{correlation[i, j]:+.4f}); fix one of them, or measure under load too"
            )
    undetermined = np.flatnonzero(spread > _UNDETERMINED)
    return notes + [f"the data do not determine {names[i]}" for i in undetermined]


def misfit_cautions(data: Measurements, omega: PerPoint) -> list[str]:
    """Where the model's speeds disagree with the data in kind, or by more than their scatter."""
    notes = []
    if stalled := np.sum((omega == 0) & (data.omega != 0)):
        notes.append(f"the model stalls at {stalled} points where the engine turned")
    if backward := np.sum(omega * data.omega < 0):
        notes.append(f"the model turns the other way at {backward} points; speeds need their sign")
    if data.sd is not None and data.sd.any():
        excess = np.sqrt(np.mean((omega - data.omega) ** 2) / np.mean(data.sd**2))
        if excess > _EXCESS_SCATTER:
            notes.append(
                f"the residuals are {excess:.1f} times the measurements' scatter: the model is "
                "approximate, and the uncertainties are only a guide"
            )
    return notes


def outlier_cautions(data: Measurements, omega: PerPoint, jacobian: Jacobian) -> list[str]:
    """Name the rows that lie far from the curve through the others.

    One wild point drags a least-squares fit along, and so spoils every residual. The misses are
    therefore measured from the linearised fit of least absolute deviations, which ignores it.
    """
    typical = np.median(abs(data.omega[data.omega != 0]))
    residuals, slopes = (data.omega - omega) / typical, jacobian / typical
    spare = len(omega) - slopes.shape[1]
    if spare < 2 or not np.isfinite(slopes).all():
        return []
    # The dual of that fit is a small linear program, whose multipliers are the parameters' changes.
    dual = linprog(-residuals, A_eq=slopes.T, b_eq=np.zeros(slopes.shape[1]), bounds=(-1, 1))
    misses = abs(residuals + slopes @ dual.eqlin.marginals) if dual.success else abs(residuals)
    # That fit passes through one point for each parameter, and those say nothing of the scatter.
    scatter = _MEDIAN_TO_SD * np.quantile(np.sort(misses)[-spare:], 0.5, method="lower")
    if data.sd is not None:
        scatter = np.maximum(scatter, data.sd / typical)
    least = _LEAST_MISS if spare >= _FEW_TO_SPARE else _GROSS_MISS
    far = np.flatnonzero(misses > np.maximum(_FAR_OUT * scatter, least))
    rows = [
        f"row {data.row[i]} ({data.omega[i] / (2 * np.pi):.4g} Hz at {data.delta_t[i]:.4g} K)"
        for i in far[np.argsort(-misses[far])]
    ]
    advice = "Such a point distorts the fit; remove it if, say, a light gate bounced"
    return [f"far from the other points: {listed(rows)}. {advice}"] if rows else []
