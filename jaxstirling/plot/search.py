"""The picture of an optimisation: its path over a map of the objective, and its progress."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..analysis.optimize.optimum import Optimum
from ..model.names import EDGE_WEIGHT
from ..solve.averaging.regime import Regime
from ..theory import OBJECTIVES
from . import marks, style, sweeps

_FORMULA: style.Look = {"color": "black", "linestyle": "--", "linewidth": 1}
_PATH: style.Look = {"marker": "o", "markersize": 3, "linewidth": 1}
_BEST: style.Look = {"marker": "*", "markersize": 13, "color": "white", "markeredgecolor": "black"}


def optimum(found: Optimum) -> Figure:
    """The runs over the optimum's `landscape`, beside the progress of every run."""
    has_landscape = found.variables.varied != (EDGE_WEIGHT,)
    fig, panels = style.figure(1, 1 + has_landscape, (5.0, 4.4))
    if has_landscape:
        _paths(found, panels[0])
    _progress(found, panels[-1])
    return fig


def _paths(found: Optimum, ax: Axes) -> None:
    landscape, runs = found.landscape, found.comparable_runs()
    axes = style.axes_of(landscape["regime"])
    # No search ends where an engine stalls or is driven backwards, so no value is shown there.
    values = landscape[found.objective].where(marks.working(landscape))
    landscape = landscape.assign({found.objective: values})
    (_map if len(axes) == 2 else _curve)(found, landscape, ax)
    for name, axis in zip(axes, (ax.xaxis, ax.yaxis), strict=False):
        if (found.variables.positions(name) >= 0).sum() > 1:
            axis.set_label_text(style.label(landscape[name], f"mean {name}"))
    for run in runs:
        places = [run.path(name) for name in axes]
        x, y = places if len(axes) == 2 else (*places, np.append(run.history["value"], run.value))
        first = run is runs[0]
        ax.plot(x[:-1], y[:-1], color=style.RED, label="search" if first else None, **_PATH)
        ax.plot(
            x[-1:], y[-1:], linestyle="none", label="best" if first else None, zorder=3, **_BEST
        )
    style.legend(ax)

    best = max(runs, key=lambda run: float(run.value))
    about = []
    if found.loads.shape[-1] > 1:
        about.append(f"Along the {Regime(int(best.regime)).name.lower()} branch")
        about += [] if "coupling" in axes else [style.setting(landscape["coupling"])]
    style.title(ax, ", ".join(about))


def _map(found: Optimum, landscape: xr.Dataset, ax: Axes) -> None:
    sweeps.heatmap(landscape, found.objective, ax)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # the formula's line runs on past the map
    _colour_the_top(found, ax.collections[0])
    if np.isfinite(total := found.formula_total_load):
        loads = landscape["load1"].values
        if abs(total) < 2 * abs(loads).max():
            ax.plot(loads, total - loads, label="formula's best total", **_FORMULA)


def _colour_the_top(found: Optimum, mesh: Collection) -> None:
    """Make the highest values the brightest, whatever their sign.

    A user's objective may have a penalty far below all that the search saw. The colours are cut
    off above that, or the penalty would use up their whole range.
    """
    values: np.ndarray = np.ma.asarray(mesh.get_array()).compressed()
    floor = values.min()
    if found.objective not in OBJECTIVES:
        floor = max(floor, min(np.nanmin(found.history["value"]), np.median(values)))
    mesh.set(cmap="viridis", norm=Normalize(floor, values.max()))
    if (bar := mesh.colorbar) is not None:
        bar.ax.ticklabel_format(axis="y", style="sci", scilimits=(-2, 4), useMathText=True)
        if floor > values.min():
            bar.set_label(f"{found.objective}, cut off at the bottom")


def _curve(found: Optimum, landscape: xr.Dataset, ax: Axes) -> None:
    sweeps.curve(landscape, found.objective, ax)
    if np.isfinite(total := found.formula_total_load):
        ax.axvline(total / found.loads.shape[-1], label="formula", **_FORMULA)


def _progress(found: Optimum, ax: Axes) -> None:
    ax.set_prop_cycle(color=style.SERIES)
    ax.plot(found.history["value"], **_PATH)
    if np.isfinite(found.formula_value):
        ax.axhline(found.formula_value, label="quasilinear maximum", **_FORMULA)
        style.legend(ax)
    ax.set(xlabel="iteration", ylabel=style.with_unit(found.objective, found.unit))
    style.whole_ticks(ax.xaxis)
