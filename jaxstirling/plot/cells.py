"""A map as coloured cells: their colours, the marks on them, and the edge of locking."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import CenteredNorm, Normalize

from ..solve.averaging.regime import Regime
from . import marks, style, variables

# A derivative has spikes on resonances, which would leave one colour for all other members.
_SPIKES = 0.02  # the share of members at either end that may lie beyond the colour bar
_EMPTY = "0.88"  # the colour of a cell with no value, which no colour bar holds


class Colours(NamedTuple):
    """A colour bar for one variable. `extend` names the ends beyond which there are members."""

    label: str
    limits: tuple[float, float]
    extend: str

    def look(self) -> style.Look:
        low, high = self.limits
        if low < 0 < high:
            return {"cmap": "RdBu", "norm": CenteredNorm(halfrange=max(-low, high))}
        return {"cmap": "viridis", "norm": Normalize(low, high)}

    def add_bar(self, mesh: QuadMesh, panels: Sequence[Axes]) -> None:
        bar = panels[0].figure.colorbar(mesh, ax=panels, label=self.label, extend=self.extend)
        bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
        bar.ax.yaxis.set_offset_position("left")
        if self.extend == "neither" and self.limits[0] < self.limits[1]:
            bar.ax.set_ylim(*self.limits)


def colours_for(result: xr.Dataset, values: xr.DataArray) -> Colours:
    """Colours that span the working members. A backward one may take far more than they give."""
    known = _finite(values)
    spanned = _finite(values.where(~marks.backwards(result)))
    spanned = next(each for each in (spanned, known, np.zeros(1)) if each.size)
    share = _SPIKES if variables.is_derivative(values) else 0
    low = float(np.quantile(spanned, share, method="lower"))
    high = float(np.quantile(spanned, 1 - share, method="higher"))
    # A colour bar that holds both signs is symmetric about 0.
    bottom, top = (min(low, -high), max(high, -low)) if low < 0 < high else (low, high)
    below, above = (known < bottom).any(), (known > top).any()
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    if extend == "neither" and known.size:
        low, high = float(known.min()), float(known.max())
    return Colours(style.label(values), (low, high), extend)


def _finite(values: xr.DataArray) -> Float[np.ndarray, " member"]:
    return values.values[np.isfinite(values.values)]


class Cells:
    """The cells of a sweep over two axes, laid out on `ax`."""

    def __init__(self, result: xr.Dataset, axes: Sequence[str], ax: Axes) -> None:
        self.result, self.axes, self.ax = result, axes, ax
        across, up = (result[name] for name in axes)
        self.x = style.cell_edges(ax.xaxis, style.lay_out(ax, "x", across))
        self.y = style.cell_edges(ax.yaxis, style.lay_out(ax, "y", up))

    def _grid(self, values: xr.DataArray) -> Shaped[np.ndarray, "x y"]:
        everyone = marks.regime_of(self.result)
        return values.broadcast_like(everyone).transpose(*self.axes).values

    def paint(self, values: xr.DataArray, **look: Any) -> QuadMesh:
        self.ax.set_facecolor(_EMPTY)
        return self.ax.pcolormesh(self.x, self.y, self._grid(values).T, rasterized=True, **look)

    def hatch(self, kind: marks.Hatching, members: xr.DataArray) -> None:
        marks.hatch(self.ax, kind, self._grid(members), self.x, self.y)

    def mark_points(self) -> None:
        x, y = (style.places(self.result[name]) for name in self.axes)
        for members, look in marks.points(self.result):
            column, row = np.nonzero(self._grid(members))
            if len(column):
                self.ax.plot(x[column], y[row], **look)

    def outline_locking(self) -> None:
        """Draw the borders between locked and drifting cells."""
        regime = marks.regime_of(self.result)
        # Equal engines have one speed even with no coupling, but nothing locks them then.
        coupled = self.result.coords.get("coupling", 1) != 0
        locked = self._grid((regime == Regime.LOCKED) & coupled)
        drifting = self._grid(regime == Regime.DRIFTING)
        x_upright, y_upright = _borders(locked, drifting, self.x, self.y)
        y_level, x_level = _borders(locked.T, drifting.T, self.y, self.x)
        if len(x_upright) or len(x_level):
            x, y = np.append(x_upright, x_level), np.append(y_upright, y_level)
            self.ax.plot(x, y, **marks.EDGE, scalex=False, scaley=False)


def _borders(
    one: Bool[np.ndarray, "x y"],
    other: Bool[np.ndarray, "x y"],
    x: Float[np.ndarray, " x+1"],
    y: Float[np.ndarray, " y+1"],
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """The upright borders between two sets of cells, as one line that NaN breaks."""
    column, row = np.nonzero((one[1:] & other[:-1]) | (other[1:] & one[:-1]))
    gap = np.full(len(row), np.nan)
    ends = (x[column + 1], x[column + 1], gap), (y[row], y[row + 1], gap)
    return np.column_stack(ends[0]).ravel(), np.column_stack(ends[1]).ravel()
