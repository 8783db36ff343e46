"""Pictures of results. Importing this loads Matplotlib."""

from collections.abc import Callable
from typing import cast

import xarray as xr
from matplotlib.figure import Figure

from .._checks import InputError
from ..analysis.optimize.gradcheck import GradientCheck
from ..analysis.optimize.optimum import Optimum
from ..lab.fit import Fit
from ..solve.simulation.trajectory import Trajectory
from . import bifurcations, reports, search, sweeps, trajectories
from .regions import transitions
from .sweeps import curve, heatmap, regimes
from .trajectories import phase_portrait, poincare_section, pv_loop

__all__ = [
    "curve",
    "heatmap",
    "phase_portrait",
    "poincare_section",
    "pv_loop",
    "regimes",
    "result",
    "transitions",
]

Drawable = xr.Dataset | Trajectory | Optimum | GradientCheck | Fit

# A dataset's picture is found under its attribute "kind", and any other result's under its type.
_WITH_VARIABLE: dict[str | type, Callable[..., Figure]] = {
    "sweep": sweeps.overview,
    "average": sweeps.overview,
    "hysteresis": bifurcations.hysteresis,
    "transitions": lambda found, curves: cast(Figure, transitions(found, curves).figure),
    "trajectory": trajectories.overview,
    Trajectory: trajectories.overview,
}
_WITHOUT_VARIABLE: dict[str | type, Callable[..., Figure]] = {
    "branch": bifurcations.branch,
    "basins": bifurcations.basins,
    Optimum: search.optimum,
    GradientCheck: reports.gradient_check,
    Fit: reports.fit,
}


def result(found: Drawable, /, variable: str | None = None) -> Figure:
    """Draw a result: a dataset, a trajectory, an optimum, a gradient check or a fit.

    A sweep becomes a curve for one axis, a map for two, and slices for three. With one axis and
    both named starts, it becomes a curve for each start.

    Args:
        found: The result.
        variable: What to show of a sweep or a hysteresis. The default is the efficiency or,
            where there is none, the power. For a trajectory: "time", which is the default,
            "portrait", "section" or "pv". For transitions: the curves, as in
            "backward,forward_start".
    """
    kind = found.attrs.get("kind") if isinstance(found, xr.Dataset) else None
    if draw := _WITH_VARIABLE.get(kind or type(found)):
        return draw(found, variable)
    if kind == "optimization":
        raise InputError("a saved search has no map to be drawn on; use optimize --plot")
    if not (draw := _WITHOUT_VARIABLE.get(kind or type(found))):
        what = f"a {kind}" if kind else f"this {type(found).__name__}"
        raise InputError(f"there is no picture of {what}")
    if variable is not None:
        raise InputError(
            "variable applies only to a sweep, a hysteresis, transitions or a trajectory"
        )
    return draw(found)
