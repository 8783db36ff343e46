"""How far fitted values can be trusted."""

import itertools

import numpy as np

from .measurements import Measurements


def standard_errors(jacobian: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Relative standard errors and correlations. Directions below the gradients' noise are free."""
    _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
    floor = 1e-7 * max(singular[0], 1e-100)
    covariance = (axes.T / np.maximum(singular, floor) ** 2) @ axes
    size = np.sqrt(np.diag(covariance))
    free = (abs(axes[singular <= floor]) > 1e-3).any(0)
    return np.where(free, np.inf, size * np.sqrt(variance)), covariance / np.outer(size, size)


def parameter_cautions(names: list[str], spread: np.ndarray, correlation: np.ndarray) -> list[str]:
    """Which parameters the data leave open, given their relative standard errors."""
    notes = []
    for i, j in itertools.combinations(range(len(names)), 2):
        limit = 0.98 if min(spread[i], spread[j]) > 0.1 else 0.999
        if abs(correlation[i, j]) > limit:
            notes.append(
                f"the data cannot tell {names[i]} and {names[j]} apart (correlation "
                f"{correlation[i, j]:+.4f}); fix one of them, or measure under load too"
            )
    return notes + [f"the data do not determine {names[i]}" for i in np.flatnonzero(spread > 1)]


def misfit_cautions(data: Measurements, speed: np.ndarray) -> list[str]:
    """Where the model's speeds disagree with the data in kind, or by more than their scatter."""
    notes = []
    if stalled := np.sum((speed == 0) & (data.speed != 0)):
        notes.append(f"the model stalls at {stalled} points where the engine turned")
    if backward := np.sum(speed * data.speed < 0):
        notes.append(f"the model turns the other way at {backward} points; speeds need their sign")
    if data.sd is not None and data.sd.any():
        excess = np.sqrt(np.mean((speed - data.speed) ** 2) / np.mean(data.sd**2))
        if excess > 1.5:
            notes.append(
                f"the residuals are {excess:.1f} times the measurements' scatter: the model is "
                "approximate, and the uncertainties are only a guide"
            )
    return notes
