"""The picture of `transitions`: at which couplings the engines drift, lock, or do either.

Nothing is known between two members, where a resonance may begin or end. So each member is painted
as a bar of its own, and a line joins two neighbours only if the same motion ends in both.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes

from .._checks import InputError, one_of
from . import style

PerMember = Float[np.ndarray, " member"]

_BD, _FD = r"$K_\mathrm{bd}$", r"$K_\mathrm{fd}$"
_ESTIMATE: style.Look = {"linestyle": "--", "linewidth": 0.9}
_BOUND: style.Look = {"linestyle": ":", "marker": "|"}
CURVES: dict[str, style.Look] = {
    "backward": {"label": f"{_BD}, locking ends", "color": "black", "marker": "s"},
    "forward": {"label": f"{_FD}, drifting ends", "color": style.RED, "marker": "o"},
    "forward_start": {"label": "drifting start locks", "color": style.GREEN, "marker": "^"},
    "backward_estimate": {"label": f"{_BD}, estimate", "color": "black", **_ESTIMATE},
    "forward_estimate": {"label": f"{_FD}, estimate", "color": style.RED, **_ESTIMATE},
    "backward_lower": {"label": f"{_BD}, lower bound", "color": "0.5", **_BOUND},
    "backward_upper": {"label": f"{_BD}, upper bound", "color": "black", **_BOUND},
    "forward_lower": {"label": f"{_FD}, lower bound", "color": style.PINK, **_BOUND},
    "forward_upper": {"label": f"{_FD}, upper bound", "color": style.RED, **_BOUND},
}
_USUAL_CURVES = ("backward", "forward", "backward_estimate", "forward_estimate")
_BISTABLE = "#E6DCB4"
_BAR = 0.6  # a bar's height, as a share of the distance between two members
_VISIBLE = 1.02  # two couplings with a smaller ratio look the same in a picture
# Loads that differ only by rounding give a K_bd below this share of the axis. It counts as 0.
_ROUNDING = 1e-12
_SQUEEZED = 20  # the axis turns logarithmic if it is this many times longer than the largest K_bd


def transitions(
    result: xr.Dataset, curves: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Where the engines drift, lock or do either, along the one axis of `js.transitions`.

    Args:
        result: The dataset.
        curves: The couplings to draw, such as `["backward", "forward_start"]`, or their names
            joined by commas. The default is K_bd and K_fd with their estimates.
        ax: Where to draw. The legend stands below, so give its figure a constrained layout.
    """
    style.require(result, "transitions", "backward", "forward", "status")
    result = style.squeezed(result)
    names = chosen_curves(curves, [name for name in CURVES if name in result])
    y, label = _upright_axis(result)
    if ax is None:
        _, (ax,) = style.figure(size=(4.8, 4.6))

    couplings = np.concatenate([result[name] for name in ("backward", "forward", *names)])
    left, right = 0.0, 1.15 * np.nanmax(couplings, initial=0) or 1.0
    backward = result["backward"].values[result["backward"].values > _ROUNDING * right]
    if backward.size and right > _SQUEEZED * backward.max():
        ax.set_xscale("log")
        left, right = backward.min() / 2, 2 * right
    style.fit_scale(ax, "y", y)

    edges = style.cell_edges(ax.yaxis, y)
    bottom, top = (y + _BAR * (edge - y) for edge in (edges[:-1], edges[1:]))
    for begin, end, look in _regions(result, left, right):
        if (shown := end > _VISIBLE * begin).any():
            width, height = (end - begin)[shown], (top - bottom)[shown]
            ax.barh(bottom[shown], width, height, begin[shown], align="edge", linewidth=0, **look)
    for name in names:
        # A logarithmic axis has no place for K = 0.
        x = result[name].where(result[name] >= left).values
        motion = _motion(result, name)
        breaks = np.flatnonzero((motion[1:] != motion[:-1]) | (y[1:] * y[:-1] < 0)) + 1
        if np.isfinite(x).any():
            look = {"linewidth": 1, "markersize": 3} | CURVES[name]
            ax.plot(np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan), **look)

    forward, status = np.fmax(result["forward"].values, left), result["status"].values
    for kind, marker, meaning in (
        ("resonant", "o", "ends in a resonance"),
        ("stalls", "x", "an engine stalls"),
        ("unresolved", "$?$", "not found"),
    ):
        if (marked := status == kind).any() and (kind != "resonant" or "forward" in names):
            look = {"marker": marker, "fillstyle": "none", "clip_on": False, "label": meaning}
            ax.plot(forward[marked], y[marked], "k", linestyle="none", markersize=7, **look)
    coupling = style.label(result["backward"], "coupling $K$")
    ax.set(xlabel=coupling, ylabel=label, xlim=(left, right), ylim=sorted(edges[[0, -1]]))
    style.legend(ax)
    return ax


def chosen_curves(curves: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    if curves is None:
        return [name for name in _USUAL_CURVES if name in known]
    names = curves.replace(" ", "").split(",") if isinstance(curves, str) else curves
    return [one_of("curve", name, known) for name in names]


def _upright_axis(result: xr.Dataset) -> tuple[PerMember, str]:
    """Each member's place, and the label of the axis."""
    axes = style.axes_of(result["backward"])
    if len(axes) != 1:
        raise InputError(f"a picture of the transitions needs 1 axis, such as load2, got {axes}")
    axis, pair = result[axes[0]], result.attrs.get("engines") == 2
    if pair and axis.name in ("load1", "load2") and {"load1", "load2"} <= set(result.coords):
        return (result["load2"] - result["load1"]).values, style.label(axis, "load2 − load1")
    return style.places(axis), style.label(axis)


def _regions(
    result: xr.Dataset, left: float, right: float
) -> Iterator[tuple[PerMember, PerMember, style.Look]]:
    """The couplings at which each region begins and ends. They are NaN where it is not known."""

    def bound(name: str, side: str) -> PerMember:
        return np.maximum(result.get(f"{name}_{side}", result[name]).values, left)

    backward, surely_drifts = bound("backward", "upper"), bound("forward", "lower")
    only_drifting = np.minimum(bound("backward", "lower"), surely_drifts)
    # Where drifting ends in a stall, the engines need not lock.
    all_lock = np.maximum(backward, bound("forward", "upper"))
    only_locked = np.where(result["status"] == "stalls", np.nan, all_lock)
    yield np.full_like(backward, left), only_drifting, {"color": style.ORANGE, "label": "drifting"}
    yield backward, surely_drifts, {"color": _BISTABLE, "label": "bistable"}
    patchy = {"facecolor": "white", "edgecolor": "0.6", "hatch": "xxx", "label": "drifts in places"}
    yield np.maximum(backward, surely_drifts), bound("forward", "upper"), patchy
    yield only_locked, np.full_like(backward, right), {"color": style.SKY, "label": "locked"}


def _motion(result: xr.Dataset, curve: str) -> np.ndarray:
    """A label for the motion whose end a curve marks: a resonance's ratio of speeds, or else 0."""
    resonant = result["status"].values == "resonant"
    if curve == "forward_start" and "forward_lower" in result:
        resonant &= result[curve].values > _VISIBLE * result["forward_lower"].values
    elif curve not in ("forward", "forward_start", "forward_upper"):
        resonant[:] = False
    # Without a ratio each resonance is taken for another, since NaN differs from itself.
    ratio = result["speed_ratio"].values.round(2) if "speed_ratio" in result else np.nan
    return np.where(resonant, ratio, 0)
