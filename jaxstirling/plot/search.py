"""The picture of an optimisation: its path over a map of the objective, and its progress."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.optimize import Optimum
from ..ensemble.sweep import sweep
from . import style, sweeps

_FORMULA: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_PATH: dict[str, Any] = {"marker": "o", "markersize": 3, "linewidth": 1}


def optimum(found: Optimum) -> Figure:
    """The map is taken at the coupling of the first usable run, and shows the runs at that one."""
    engines, couplings = found.loads.shape[-1], np.atleast_1d(found.coupling)
    # Axes: iteration, run, engine. The last entry is the best point.
    values = np.append(found.history["value"], found.value).reshape(-1, len(couplings))
    loads = np.append(found.history["loads"], found.loads).reshape(*values.shape, engines)
    usable = np.isfinite(values[0])
    coupling = couplings[usable][0]
    shown = usable & (couplings == coupling)
    ends = np.append(1.35 * loads[:, shown], 0)
    span = ends.min(), ends.max() if ends.any() else 1e-9

    fig, (left, right) = style.figure(1, 2, (5.0, 4.0))
    if engines == 2:
        background, points = _map(found, coupling, np.linspace(*span, 41), left), loads
    else:
        background = _curve(found, coupling, np.linspace(*span, 81), left)
        points = np.stack([loads.mean(-1), values], -1)
    x, y = np.moveaxis(points[:, shown], -1, 0)
    left.plot(x[:-1], y[:-1], color=style.RED, **_PATH)[0].set_label("search")
    left.plot(x[-1], y[-1], "w*", markeredgecolor="black", markersize=13, label="best")
    left.legend(fontsize="small", framealpha=0.9, loc="lower right")
    key = sweeps.key_to_outline(background) if engines == 2 else ""
    style.title(left, f"{style.setting(background['coupling'])}\n{key}".strip())

    right.set_prop_cycle(color=style.SERIES)
    right.plot(values[:-1], **_PATH)
    if np.isfinite(found.formula_value):
        right.axhline(found.formula_value, label="quasilinear maximum", **_FORMULA)
        right.legend(frameon=False, loc="lower right")
    right.set(xlabel="iteration", ylabel=style.label(background[found.objective]))
    return fig


def _survey(found: Optimum, **parameters: Any) -> xr.Dataset:
    return sweep(found.system, found.start, rtol=1e-3, max_steps=40_000, **parameters)


def _map(found: Optimum, coupling: float, loads: np.ndarray, ax: Axes) -> xr.Dataset:
    """The objective over a pair's two loads."""
    background = _survey(found, coupling=coupling, load1=loads, load2=loads)
    sweeps.heatmap(background, found.objective, ax).autoscale(False)
    if np.isfinite(found.formula_total_load):
        ax.plot(loads, found.formula_total_load - loads, label="formula's best total", **_FORMULA)
    return background


def _curve(found: Optimum, coupling: float, loads: np.ndarray, ax: Axes) -> xr.Dataset:
    """The objective with one load on all engines."""
    background = _survey(found, coupling=coupling, load=loads)
    objective = background[found.objective]
    ax.plot(loads, objective, color="0.4", label="equal loads")
    if np.isfinite(found.formula_total_load):
        ax.axvline(found.formula_total_load / found.loads.shape[-1], label="formula", **_FORMULA)
    ax.set(xlabel=style.label(background["load"], "mean load"), ylabel=style.label(objective))
    return background
