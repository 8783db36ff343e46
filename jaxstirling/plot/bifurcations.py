"""Pictures of hysteresis, locked orbits and basins."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..solve.averaging.regime import Regime
from . import marks, style, sweeps, variables


def _members(result: xr.Dataset, axes: list[str], most: int) -> Iterator[tuple[str, xr.Dataset]]:
    """Up to `most` evenly chosen members along some axes, each with a caption."""
    shape = [result.sizes[axis] for axis in axes]
    for flat in style.evenly_chosen(math.prod(shape), most):
        member = result.isel(dict(zip(axes, np.unravel_index(flat, shape), strict=True)))
        yield ", ".join(style.setting(member[axis]) for axis in axes), member


def hysteresis(result: xr.Dataset, variable: str | None) -> Figure:
    step = result.attrs["step"]
    result = result.swap_dims({dim: step for dim in result[step].dims if dim != step})
    values = variables.field(result, variable)
    others = [str(dim) for dim in values.dims if dim not in ("direction", step)]
    shown = ({"speeds": _speeds(result)} if "omega" in result else {}) | {"values": values}
    drawn = xr.Dataset(shown | {"doubtful": marks.unconverged(result)})
    merging = "omega" in result and result.sizes.get("engine", 1) > 2
    fig, panels = style.figure(1 + merging, len(shown), (4.6, 3.2 if merging else 3.9))
    for ax in panels:
        style.lay_out(ax, "x", result[step])
    if merging:
        # Every engine's speed is drawn only for the first member of a batch.
        _merging(*next(_members(result, others, 1)), step, list(panels[:2]))
        panels = panels[2:]
        style.whole_ticks(panels[0].yaxis)
    # Where colours stand for engines, the two directions are drawn in shades of grey.
    shades = ("0.1", "0.55") if merging else (style.BLUE, style.RED)
    members = _members(drawn, others, len(style.SERIES))
    for colour, (caption, member) in zip(style.SERIES, members, strict=False):
        for direction, line, own in zip(("forward", "backward"), ("-", "--"), shades, strict=True):
            part = member.sel(direction=direction)
            name = f"{direction}, {caption}" if caption else direction
            for ax, y in zip(panels, (part[each] for each in shown), strict=True):
                ax.plot(part[step], y, line, color=colour if others else own, label=name)
                if (doubtful := part["doubtful"].values & np.isfinite(y.values)).any():
                    ax.plot(part[step].values[doubtful], y.values[doubtful], **marks.CROSS)
                ax.set_ylabel(style.label(y))
    if result.sizes[step] > 1:
        rising = result.sortby(step).drop_duplicates(step)
        for ax, y in zip(panels, shown.values(), strict=True):
            marks.hatch_bands(rising, y.sortby(step).drop_duplicates(step), step, ax)
    style.shared_legend(fig, fig.axes)
    return fig


def _speeds(result: xr.Dataset) -> xr.DataArray:
    """One number that says how far the engines are from a common speed."""
    omega = result["omega"]
    if "engine" not in omega.dims or omega.sizes["engine"] == 1:
        return omega.squeeze("engine", drop=True) if "engine" in omega.dims else omega
    if "cluster" in result and omega.sizes["engine"] > 2:
        # A failed member's labels are −1.
        count = result["cluster"].where(result["cluster"] >= 0).max("engine") + 1
        return count.assign_attrs(long_name="clusters of equal mean speed")
    spread = omega.max("engine") - omega.min("engine")
    return spread.assign_attrs(omega.attrs, long_name="difference of the mean speeds")


def _merging(caption: str, member: xr.Dataset, step: str, panels: Sequence[Axes]) -> None:
    """Every engine's mean speed, in each direction. The lines join as the engines form clusters."""
    engines = member["engine"].values
    colours, few = style.engine_colours(len(engines)), len(engines) <= len(style.SERIES)
    for ax, direction in zip(panels, ("forward", "backward"), strict=True):
        omega = member["omega"].sel(direction=direction).transpose(step, "engine")
        lines = ax.plot(omega[step], omega, linewidth=1.2 if few else 0.6)
        for line, colour, engine in zip(lines, colours, engines, strict=True):
            line.set(color=colour, label=f"engine {engine}" if few else None)
        ax.set_ylabel(style.label(omega))
        style.title(ax, f"{direction}, {caption}" if caption else direction)
    panels[1].sharey(panels[0])
    if not few:
        style.engine_bar(engines, panels[1:])


def branch(result: xr.Dataset) -> Figure:
    style.require(result, "branch", "stable", "phase_difference", "multiplier")
    fig, panels = style.figure(1, 2)
    stable = result["stable"].values
    # The stable line also takes the next point, so that the two lines meet.
    extended = stable | np.append(False, stable[:-1])
    coupling, fold = result["coupling"], result.attrs["fold_coupling"]
    for ax, name in zip(panels, ("phase_difference", "multiplier"), strict=True):
        ax.plot(coupling, result[name].where(extended), color=style.BLUE, label="stable")
        ax.plot(coupling, result[name].where(~stable), "--", color=style.RED, label="unstable")
        ax.axvline(fold, color="0.5", linewidth=0.8, label=r"$K_\mathrm{bd}$")
        ax.set(xlabel=style.label(coupling), xlim=(0, None))
    first, second = result.attrs.get("edge_from", 1), result.attrs.get("edge_to", 2)
    panels[0].set_ylabel(rf"phase difference $\theta_{{{first}}} - \theta_{{{second}}}$ (rad)")
    panels[1].set_ylabel("modulus of the largest Floquet multiplier")
    panels[1].axhline(1, color="0.5", linewidth=0.8, linestyle=":")
    panels[0].legend(frameon=False)
    return fig


def basins(result: xr.Dataset) -> Figure:
    style.require(result, "basins", "regime", "locked_share")
    result = style.squeezed(result)
    # If the user has called `where`, the share is repeated for every initial state. Undo that.
    states = {"phase_difference", "speed_difference", "sample", "engine"}
    for name in {"locked_share", "locked_share_error"} & set(result.data_vars):
        result[name] = result[name].max(states & set(result[name].dims), keep_attrs=True)
    share = result["locked_share"]
    axes = style.axes_of(share)
    if "sample" in result.dims:
        return _sampled_basins(result, axes)
    # Prefer members with both basins, because the map of any other has a single colour.
    mixed = ((share > 0) & (share < 1)).values
    shown = result.isel({axes[0]: mixed}) if len(axes) == 1 and mixed.any() else result
    members = list(_members(shown, axes, 3))
    fig, panels = style.figure(1, len(members) + (len(axes) == 1), (3.6, 3.4))
    for ax, (caption, member) in zip(panels, members, strict=False):
        sweeps.regimes(member.transpose("phase_difference", ...), ax)
        style.title(ax, f"{caption}\n{member['locked_share'].item():.0%} lock".strip())
    if len(axes) == 1:
        panels[-1].plot(share[axes[0]], share, "o-", color=style.BLUE, markersize=4)
        panels[-1].set(ylabel=style.label(share), ylim=(-0.03, 1.03))
        style.lay_out(panels[-1], "x", share[axes[0]])
    return fig


def _sampled_basins(result: xr.Dataset, axes: list[str]) -> Figure:
    """The share of each regime along the first axis, with the locked one's standard error."""
    fig, (ax,) = style.figure(size=(5.6, 3.9))
    members = list(_members(result, axes[1:], len(style.SERIES)))
    locked = sweeps.regime_name(result, Regime.LOCKED)
    for own, (caption, member) in zip(style.SERIES, members, strict=False):
        x = member[axes[0]].values if axes else [""]
        error = member.get("locked_share_error")
        look: style.Look = {"marker": "o", "markersize": 4, "capsize": 2, "color": own}
        ax.errorbar(x, member["locked_share"], error, label=caption or locked, **look)
    if len(members) == 1:
        for regime, colour in style.REGIME_COLOURS.items():
            share = (result["regime"] == regime).mean("sample")
            if regime != Regime.LOCKED and share.any():
                ax.plot(x, share, ".:", color=colour, label=regime.name.lower())
    what = "starts" if len(members) == 1 else f"starts that end {locked}"
    ax.set(ylabel=f"share of {result.sizes['sample']} {what}", ylim=(-0.03, 1.03))
    if axes:
        style.lay_out(ax, "x", result[axes[0]])
    style.legend(ax)
    return fig
