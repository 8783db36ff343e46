"""Colours, labels and figure layout that all pictures share."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from jaxtyping import Float, Int, Shaped
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from .._checks import InputError
from ..solve.averaging.regime import Regime

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
RED, SKY, PINK = "#D55E00", "#56B4E9", "#CC79A7"
GREY = "#BBBBBB"
SERIES = (BLUE, RED, GREEN, PINK, SKY, ORANGE)
REGIME_COLOURS = {
    Regime.LOCKED: BLUE,
    Regime.DRIFTING: ORANGE,
    Regime.STALLED: GREY,
    Regime.FAILED: "#000000",
}

Look = dict[str, Any]  # keyword arguments for one of Matplotlib's artists

_NAMES = {
    "coupling": "coupling $K$",
    "noise": "noise strength $D$",
    "delta_t": r"temperature difference $\Delta T$",
}
_ANGLE_TICKS = (r"$-\pi$", r"$-\pi/2$", "0", r"$\pi/2$", r"$\pi$")
_LABEL_WIDTH = 42  # characters that fit along a panel's side
_BELOW_LABELS = 0.5  # inches under the axes, which clears their ticks and their label
_LEGEND_ENTRY = 1.9  # inches that a column of a legend takes, with a label of the usual length
# An axis is logarithmic if that narrows its widest cell by this factor. Values that are evenly
# spaced in the logarithm pass once they span a factor of about 3.
_LOGARITHM_PAYS = 1.5


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.7), **options: Any
) -> tuple[Figure, Shaped[np.ndarray, " panel"]]:
    """A figure whose panels each have about `size` inches, and its axes as a flat array."""
    fig, axes = plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for ax in axes.flat:
        ax.ticklabel_format(style="sci", scilimits=(-2, 4), useMathText=True, useOffset=False)
    return fig, axes.ravel()


def axes_or_new(ax: Axes | None) -> Axes:
    return figure()[1][0] if ax is None else ax


def title(ax: Axes, text: str, **options: Any) -> None:
    ax.set_title(text, fontsize="medium", **options)


def legend(ax: Axes) -> None:
    """A legend under the axes, where it hides nothing."""
    if entries := _legend_entries([ax]):
        below = ax.transAxes + ScaledTranslation(0, -_BELOW_LABELS, ax.figure.dpi_scale_trans)
        place: Look = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        ax.legend(entries.values(), entries, ncols=2, frameon=False, fontsize="small", **place)


def shared_legend(fig: Figure, panels: Iterable[Axes]) -> None:
    """One legend for several panels, at the foot of their figure."""
    if entries := _legend_entries(panels):
        most_columns = max(int(fig.get_figwidth() / _LEGEND_ENTRY), 1)
        rows = math.ceil(len(entries) / most_columns)
        look: Look = {"ncols": math.ceil(len(entries) / rows), "frameon": False}
        fig.legend(entries.values(), entries, loc="outside lower center", **look)


def _legend_entries(panels: Iterable[Axes]) -> dict[str, Artist]:
    return {
        name: artist
        for ax in panels
        for artist, name in zip(*ax.get_legend_handles_labels(), strict=True)
    }


def engine_colours(count: int) -> list[str]:
    """A colour for each engine. Those of many run along viridis, and need a colour bar."""
    if count <= len(SERIES):
        return list(SERIES[:count])
    return [to_hex(colour) for colour in plt.colormaps["viridis"](np.linspace(0, 1, count))]


def engine_bar(numbers: Int[np.ndarray, " engine"], panels: Sequence[Axes]) -> None:
    """Add the colour bar that stands in for a legend of many engines."""
    colours = ScalarMappable(Normalize(0, len(numbers) - 1), "viridis")
    bar = panels[0].figure.colorbar(colours, ax=panels, label="engine")
    ticks = evenly_chosen(len(numbers), len(SERIES))
    bar.set_ticks(ticks.tolist(), labels=numbers[ticks].astype(str).tolist())


def evenly_chosen(count: int, most: int) -> Int[np.ndarray, " choice"]:
    """Up to `most` indices below `count`, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def angle_axis(ax: Axes) -> None:
    """Let the x-axis run from −π to π."""
    ax.set_xticks(np.linspace(-np.pi, np.pi, len(_ANGLE_TICKS)), _ANGLE_TICKS)
    ax.set_xlim(-np.pi, np.pi)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True))


def places(values: xr.DataArray) -> Float[np.ndarray, " value"]:
    """Where the values of a sweep's axis are drawn. Names are drawn at 0, 1, 2 and so on."""
    numbers = values.values if values.dtype.kind in "fiu" else np.arange(values.size)
    return numbers.astype(float)


def lay_out(
    ax: Axes, which: Literal["x", "y"], values: xr.DataArray
) -> Float[np.ndarray, " value"]:
    """Give one side of `ax` the label, ticks and scale of a sweep's axis, and return its places."""
    axis, at = ax.xaxis if which == "x" else ax.yaxis, places(values)
    axis.set_label_text(label(values))
    if values.dtype.kind == "f":
        fit_scale(ax, which, at)
    elif values.dtype.kind in "iu":
        whole_ticks(axis)
    else:
        axis.set_ticks(at, [str(name) for name in values.values])
    return at


def fit_scale(ax: Axes, which: Literal["x", "y"], values: Float[np.ndarray, " value"]) -> None:
    """Make an axis logarithmic if its values are spaced so, apart from any zero and the signs."""
    values = np.asarray(values)
    sizes = np.unique(abs(values[np.isfinite(values) & (values != 0)]))
    if len(sizes) < 3:
        return
    linear, logarithmic = (np.diff(x).max() / np.ptp(x) for x in (sizes, np.log(sizes)))
    if linear < _LOGARITHM_PAYS * logarithmic:
        return
    set_scale = ax.set_xscale if which == "x" else ax.set_yscale
    if (values > 0).all():
        set_scale("log")
    else:
        set_scale("symlog", linthresh=sizes[0], linscale=0.5)


def cell_edges(axis: Axis, centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """The borders of cells round rising values: halfway between them on the axis's own scale."""
    scale = axis.get_transform()
    drawn = np.pad(scale.transform(centres), 1, "reflect", reflect_type="odd")
    return scale.inverted().transform((drawn[1:] + drawn[:-1]) / 2)


def with_unit(name: str, unit: str | None) -> str:
    return name if unit in (None, "1") else f"{name} ({unit})"


def label(values: xr.DataArray, name: str | None = None) -> str:
    """A quantity's name, or another one, with its unit."""
    name = name or _NAMES.get(str(values.name)) or values.attrs.get("long_name") or str(values.name)
    return textwrap.fill(with_unit(name, values.attrs.get("units")), _LABEL_WIDTH)


def setting(values: xr.DataArray) -> str:
    """A scalar coordinate as "name = value unit"."""
    unit = values.attrs.get("units", "1")
    value = f"{values.item():.3g}" if values.dtype.kind in "fi" else values.item()
    return f"{values.name} = {value}" + ("" if unit == "1" else f" {unit}")


def axes_of(values: xr.DataArray, *without: str) -> list[str]:
    """The dimensions along which there is something to see."""
    return [
        str(dim)
        for dim, size in values.sizes.items()
        if size > 1 and dim not in ("engine", *without)
    ]


def require(result: xr.Dataset, kind: str, *names: str) -> None:
    """Refuse a result from which variables that its picture needs have been dropped."""
    if lost := sorted(set(names) - set(result.variables)):
        raise InputError(f"a picture of the {kind} needs the variables {', '.join(lost)}")


def squeezed(result: xr.Dataset) -> xr.Dataset:
    """The result with its axes in rising order, and without those that have one value."""
    result = result.isel(
        {dim: 0 for dim, size in result.sizes.items() if size == 1 and dim != "engine"}
    )
    numeric = [
        dim for dim in result.dims if dim in result.coords and result[dim].dtype.kind in "fiu"
    ]
    return result.sortby(numeric) if numeric else result
