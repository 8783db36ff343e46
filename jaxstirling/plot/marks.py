"""The members that a picture of a sweep has to set apart, and how it does so."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from ..analysis.regimes import driven_backwards
from ..ensemble.output.dataset import SPECTRUM
from ..solve.averaging.regime import Regime
from . import style

# A rim in the opposite shade keeps a mark visible on any colour of a map.
CROSS: style.Look = {
    "label": "not converged",
    "marker": "x",
    "color": "black",
    "linestyle": "none",
    "markersize": 3.5,
    "markeredgewidth": 0.8,
    "path_effects": [withStroke(linewidth=1.6, foreground="white")],
}
STAR: style.Look = CROSS | {
    "label": "chaotic",
    "marker": "*",
    "markersize": 6,
    "markeredgewidth": 0,
}
EDGE: style.Look = {
    "label": "edge of locking",
    "color": "white",
    "linewidth": 1.2,
    "snap": False,
    "path_effects": [withStroke(linewidth=2.6, foreground="black")],
}


class Hatching(NamedTuple):
    """A kind of member, by its entry in the legend and its pattern."""

    label: str
    pattern: str


STALLED = Hatching("an engine stalls", "///")
BACKWARDS = Hatching("an engine is driven backwards", "--")
MISSING = Hatching("no value", "..")


def regime_of(result: xr.Dataset) -> xr.DataArray:
    """Each member's regime. It is NaN where `where` masked it, and everywhere if it was dropped."""
    if "regime" in result:
        return result["regime"]
    one = result.isel({"engine": 0, SPECTRUM: 0}, missing_dims="ignore", drop=True)
    return xr.full_like(max(one.data_vars.values(), key=np.ndim), np.nan, float)


def unconverged(result: xr.Dataset) -> xr.DataArray:
    """The members to cross out. Masked, failed and chaotic ones have marks of their own."""
    regime = regime_of(result)
    if "converged" not in result:
        return xr.zeros_like(regime, bool)
    return (result["converged"] == 0) & (regime != Regime.FAILED) & ~chaotic(result)


def chaotic(result: xr.Dataset) -> xr.DataArray:
    return result["chaotic"] == 1 if "chaotic" in result else xr.zeros_like(regime_of(result), bool)


def points(result: xr.Dataset) -> list[tuple[xr.DataArray, style.Look]]:
    """The members that get a symbol, and its look."""
    return [(unconverged(result), CROSS), (chaotic(result), STAR)]


def stalled(result: xr.Dataset) -> xr.DataArray:
    return regime_of(result) == Regime.STALLED


def backwards(result: xr.Dataset) -> xr.DataArray:
    nowhere = xr.zeros_like(regime_of(result), bool)
    return nowhere | driven_backwards(result) if "omega" in result else nowhere


def working(result: xr.Dataset) -> xr.DataArray:
    """The members in which no engine stalls or is driven backwards."""
    return ~stalled(result) & ~backwards(result)


def hatchings(result: xr.Dataset, values: xr.DataArray) -> dict[Hatching, xr.DataArray]:
    """The members to hatch in a picture of `values`."""
    missing = values.isnull().all("engine") if "engine" in values.dims else values.isnull()
    return {
        STALLED: stalled(result),
        BACKWARDS: backwards(result),
        MISSING: missing & working(result),
    }


def hatch(
    ax: Axes,
    kind: Hatching,
    cells: Bool[np.ndarray, "x y"],
    x: Float[np.ndarray, " x+1"],
    y: Float[np.ndarray, " y+1"] | None = None,
) -> None:
    """Hatch some cells, given the edges of all. Without `y` they take the axes' full height."""
    column, row = np.nonzero(np.diff(cells, axis=1, prepend=False, append=False))
    if not len(column):
        return
    transform = ax.get_xaxis_transform() if y is None else ax.transData
    y = np.array([0.0, 1.0]) if y is None else y
    # One rectangle for each run of cells in a column.
    left, right, bottom, top = x[column[::2]], x[column[::2] + 1], y[row[::2]], y[row[1::2]]
    corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
    path = Path.make_compound_path_from_polys(np.moveaxis(corners, -1, 0))
    for colour, width, label in (("white", 1.3, None), ("0.35", 0.6, kind.label)):
        patch = PathPatch(path, fill=False, linewidth=0, edgecolor=colour, hatch=kind.pattern)
        patch.set(hatch_linewidth=width, transform=transform, label=label, zorder=1.5)
        ax.add_artist(patch)


def hatch_bands(result: xr.Dataset, values: xr.DataArray, axis: str, ax: Axes) -> None:
    """Hatch the stretches of a curve's axis over which there is no ordinary member."""
    edges = style.cell_edges(ax.xaxis, style.places(result[axis]))
    for kind, members in hatchings(result, values).items():
        anywhere = members.any([dim for dim in members.dims if dim != axis])
        hatch(ax, kind, anywhere.values[:, None], edges)
    ax.update_datalim(np.column_stack([edges[[0, -1]], [0, 0]]), updatey=False)
    ax.margins(x=0)
