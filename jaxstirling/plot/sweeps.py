"""Curves, maps and slices of a sweep."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from .._checks import InputError
from ..ensemble.output.samples import STANDARD_ERROR
from ..solve.averaging.regime import Regime
from . import marks, style, variables
from .marks import regime_of
from .variables import chosen

_MOST_SLICES = 4
_MOST_COLUMNS = 3  # so many curves or maps may stand side by side
_DASHES = ((), (4, 2), (1, 1.5), (6, 2, 1, 2), (10, 2), (4, 2, 1, 2, 1, 2))  # one per engine
# The second start's line lies within the first one's, so both show where they coincide.
_STARTS: tuple[style.Look, ...] = (
    {"color": "0.75", "linewidth": 3},
    {"color": "0.15", "linewidth": 1},
)
_DOT: style.Look = {"marker": "o", "linestyle": "none", "markersize": 3.5}
# A derivative has spikes on resonances, which would leave one colour for all other members.
_SPIKES = 0.02  # the share of members at either end that may lie beyond the colour bar
_EMPTY = "0.88"  # the colour of a cell with no value, which no colour bar holds


def curve(result: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """A variable along a sweep's one axis, with a curve for each named start.

    Dots show the regime, and crosses a lack of convergence. Where an engine stalls or is driven
    backwards the background is hatched, and no efficiency is drawn. Means under noise get
    bars of one standard error.
    """
    result, ax = style.squeezed(result), style.axes_or_new(ax)
    _curve(result, variable, ax)
    style.legend(ax)
    return ax


def heatmap(result: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """A variable over a sweep's two axes, with a line between locked and drifting members.

    Where an engine stalls or is driven backwards the map is hatched, and no efficiency is drawn.
    """
    result, ax = style.squeezed(result), style.axes_or_new(ax)
    _heatmap(result, variable, ax)
    style.legend(ax)
    return ax


def regimes(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Where the engines lock, drift, stall or fail, over a sweep's two axes."""
    result, ax = style.squeezed(result), style.axes_or_new(ax)
    _regimes(result, ax)
    style.legend(ax)
    return ax


def overview(result: xr.Dataset, variable: str | None) -> Figure:
    """Curves for one axis, maps for two, and slices for three; with any derivatives."""
    result = style.squeezed(result)
    axes = style.axes_of(regime_of(result))
    axes = [axis for axis in axes if axis != "start"] if _compares_starts(result) else axes
    if not 1 <= len(axes) <= 3:
        raise InputError(f"a picture of a sweep needs 1 to 3 axes of several values, got {axes}")
    variable = variable or variables.default(result)
    name = chosen(result, variable).name
    shown = [variable, *variables.derivatives(result, variable)]
    if "lyapunov" in result and name != "lyapunov":
        shown.append("lyapunov")
    if "locked_share" in result and name != "locked_share" and result.attrs.get("engines") != 1:
        shown.append("locked_share")
    # The first panel shows the motion itself: the speeds in a curve, and the regime in a map.
    motion = "omega" if len(axes) == 1 else "regime"
    if motion in result and name != motion:
        shown.insert(0, motion)
    if len(axes) == 3:
        fig = _slices(result, min(axes, key=lambda axis: result.sizes[axis]), shown)
    else:
        fig, panels = _panels(len(shown))
        for ax, each in zip(panels, shown, strict=True):
            (_curve if len(axes) == 1 else _heatmap)(result, each, ax)
    style.shared_legend(fig, fig.axes)
    return fig


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / _MOST_COLUMNS)
    fig, panels = style.figure(rows, math.ceil(count / rows))
    for spare in panels[count:]:
        spare.remove()
    return fig, list(panels[:count])


def _axes(result: xr.Dataset, count: int, what: str) -> list[str]:
    axes = style.axes_of(regime_of(result))
    if len(axes) != count:
        raise InputError(f"{what} needs {count} swept axes, got {axes}; choose values with .sel()")
    return axes


def regime_name(result: xr.Dataset, regime: Regime) -> str:
    lone = regime == Regime.LOCKED and result.attrs.get("engines") == 1
    return "turning" if lone else regime.name.lower()


def _compares_starts(result: xr.Dataset) -> bool:
    """Whether the sweep has the two named starts, and one other axis."""
    axes = style.axes_of(regime_of(result))
    has_two = "start" in axes and result.sizes["start"] == len(_STARTS)
    return len(axes) == 2 and has_two and result["start"].dtype.kind in "OUT"


def _curve(result: xr.Dataset, variable: str | None, ax: Axes) -> None:
    both = _compares_starts(result)
    (axis,) = _axes(result.isel(start=0) if both else result, 1, "a curve")
    values, x = chosen(result, variable), style.lay_out(ax, "x", result[axis])
    plain: style.Look = {"color": "0.35", "linewidth": 1}
    parts = [(result, values, plain)]
    if both:
        parts = [
            (result.isel(start=i), values.isel(start=i), _STARTS[i] | {"label": f"{name} start"})
            for i, name in enumerate(result["start"].values)
        ]
    # Lines join the members only along a continuous axis.
    for _, part, look in parts if result[axis].dtype.kind == "f" else ():
        lines = ax.plot(x, part.transpose(axis, ...).values.reshape(len(x), -1), **look)
        if len(lines) > len(_DASHES) and not both:
            lines[0].set_label(f"each of the {len(lines)} engines")
        elif len(lines) > 1 and not both:
            for line, dashes, number in zip(lines, _DASHES, result["engine"].values, strict=False):
                line.set(dashes=dashes, label=f"engine {number}")
    for members, part, _ in parts:
        _error_bars(members, x, part, ax)
        _dots(members, x, part.transpose(axis, ...).values.reshape(len(x), -1), ax)
    marks.hatch_bands(result, values, axis, ax)
    ax.set_ylabel(style.label(values))


def _error_bars(result: xr.Dataset, x: np.ndarray, values: xr.DataArray, ax: Axes) -> None:
    """Draw the standard errors of a noisy sweep's means, if the result holds them."""
    errors = result.get(f"{values.name}{STANDARD_ERROR}")
    if errors is None or errors.dims != values.dims:
        return
    y, error = (
        each.transpose(..., "engine", missing_dims="ignore").values for each in (values, errors)
    )
    places = np.repeat(x, y.size // len(x))
    ax.errorbar(places, y.ravel(), error.ravel(), fmt="none", color="0.35", linewidth=0.8)


def _dots(result: xr.Dataset, x: np.ndarray, y: np.ndarray, ax: Axes) -> None:
    """Mark each member by its regime. `y` has a column for each engine, or just one."""

    def mark(members: xr.DataArray, **symbol: Any) -> None:
        if np.isfinite(y[members.values]).any():
            ax.plot(np.repeat(x[members.values], y.shape[1]), y[members.values].ravel(), **symbol)

    for regime, colour in style.REGIME_COLOURS.items():
        mark(regime_of(result) == regime, color=colour, label=regime_name(result, regime), **_DOT)
    if "regime" not in result:
        mark(regime_of(result).isnull(), color="0.35", **_DOT)
    for members, symbol in marks.points(result):
        mark(members, **symbol)


class _Colours(NamedTuple):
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


def _colours_for(result: xr.Dataset, values: xr.DataArray) -> _Colours:
    """Colours that leave out members driven backwards, whose values may dwarf all others."""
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
    return _Colours(style.label(values), (low, high), extend)


def _finite(values: xr.DataArray) -> Float[np.ndarray, " member"]:
    return values.values[np.isfinite(values.values)]


class _Cells:
    """The cells of a sweep over two axes, laid out on `ax`."""

    def __init__(self, result: xr.Dataset, ax: Axes) -> None:
        self.result, self.axes, self.ax = result, _axes(result, 2, "a map"), ax
        across, up = (result[name] for name in self.axes)
        self.x = style.cell_edges(ax.xaxis, style.lay_out(ax, "x", across))
        self.y = style.cell_edges(ax.yaxis, style.lay_out(ax, "y", up))

    def _grid(self, values: xr.DataArray) -> Shaped[np.ndarray, "x y"]:
        everyone = regime_of(self.result)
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
        regime = regime_of(self.result)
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


def _heatmap(result: xr.Dataset, variable: str | None, ax: Axes) -> None:
    if variable == "regime":
        _regimes(result, ax)
        style.title(ax, "Long-run motion")
        return
    values = variables.field(result, variable)
    colours = _colours_for(result, values)
    colours.add_bar(_values(result, values, colours, ax), [ax])


def _values(result: xr.Dataset, values: xr.DataArray, colours: _Colours, ax: Axes) -> QuadMesh:
    cells = _Cells(result, ax)
    mesh = cells.paint(values, **colours.look())
    cells.outline_locking()
    for kind, members in marks.hatchings(result, values).items():
        cells.hatch(kind, members)
    cells.mark_points()
    return mesh


def _regimes(result: xr.Dataset, ax: Axes) -> None:
    regime, cells = chosen(result, "regime"), _Cells(result, ax)
    colours = ListedColormap(list(style.REGIME_COLOURS.values()))
    cells.paint(regime, cmap=colours, vmin=-0.5, vmax=len(Regime) - 0.5)
    for kind, colour in style.REGIME_COLOURS.items():
        if (regime == kind).any():
            # A mesh has no entries of its own in a legend.
            key = Rectangle((cells.x[0], cells.y[0]), 0, 0, facecolor=colour, linewidth=0)
            ax.add_artist(key).set_label(regime_name(result, kind))
    cells.hatch(marks.BACKWARDS, marks.backwards(result))
    cells.hatch(marks.MISSING, regime.isnull())
    cells.mark_points()


def _slices(result: xr.Dataset, axis: str, shown: list[str]) -> Figure:
    """A row of maps for each variable, and a column for each of a few values on `axis`."""
    places = style.evenly_chosen(result.sizes[axis], _MOST_SLICES)
    some = result.isel({axis: places})
    pieces = [some.isel({axis: number}) for number in range(len(places))]
    fig, panels = style.figure(len(shown), len(places), (3.1, 3.0), sharex=True, sharey=True)
    for variable, row in zip(shown, panels.reshape(len(shown), -1), strict=True):
        if variable == "regime":
            for piece, ax in zip(pieces, row, strict=True):
                _regimes(piece, ax)
            continue
        values = variables.field(result, variable).isel({axis: places})
        colours = _colours_for(some, values)
        for number, (piece, ax) in enumerate(zip(pieces, row, strict=True)):
            mesh = _values(piece, values.isel({axis: number}), colours, ax)
        colours.add_bar(mesh, list(row))
    for piece, ax in zip(pieces, panels, strict=False):
        style.title(ax, style.setting(piece[axis]), pad=14)
    for ax in panels:
        ax.label_outer()
    return fig
