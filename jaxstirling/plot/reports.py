"""Pictures of a trajectory, an optimisation, a gradient check and a fit."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.gradcheck import GRADIENT_TOLERANCE, GradientCheck
from ..analysis.optimize import Optimum
from ..ensemble.family import family_of
from ..ensemble.sweep import sweep
from ..lab.fit import Fit
from . import style, sweeps


def trajectory(motion: xr.Dataset) -> Figure:
    engines, time = motion.sizes["engine"], motion["time"]
    fig, panels = style.figure(2, 1, (7.5, 2.4), sharex=True)
    for number in range(engines):
        own = motion.isel(engine=number)
        options = {"color": style.SERIES[number % len(style.SERIES)], "linewidth": 1}
        panels[0].plot(time, own["omega"], label=f"engine {number + 1}", **options)
        if number:
            panels[1].plot(time, motion["theta"].isel(engine=0) - own["theta"], **options)
    if engines == 1:
        panels[1].plot(time, motion["temperature"], color=style.BLUE, linewidth=1)
    if 1 < engines <= len(style.SERIES):
        panels[0].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    panels[0].set_ylabel(style.label(motion["omega"]))
    lower = style.label(motion["temperature"]) if engines == 1 else "lead of engine 1 (rad)"
    panels[1].set(xlabel=style.label(time), ylabel=lower)
    return fig


def optimum(found: Optimum) -> Figure:
    """The search over a map of the objective, at the coupling of the first usable run."""
    family = family_of(found.system)
    loads = found.history["loads"].reshape(len(found.history), -1, family.engines)
    values, couplings = (
        found.history["value"].reshape(loads.shape[:2]),
        np.atleast_1d(found.coupling),
    )
    usable = np.isfinite(values[0])
    shown = usable & (couplings == couplings[usable][0])
    ends = np.append(1.35 * loads[:, shown], 0)
    options = {
        "start": found.start,
        "rtol": 1e-3,
        "max_steps": 40_000,
        "coupling": couplings[usable][0],
    }
    fig, (left, right) = style.figure(1, 2, (5.0, 4.0))
    if family.engines == 2:
        axis = np.linspace(ends.min(), ends.max() or -ends.min() * 1e-9 or 1e-9, 41)
        background = sweep(found.system, load1=axis, load2=axis, **options)
        sweeps.heatmap(background, found.objective, left)
        paths, best = loads[:, shown], found.loads.reshape(-1, 2)[shown]
        left.autoscale(False)
        left.plot(
            axis, found.formula_total_load - axis, "k--", linewidth=1, label="formula's best total"
        )
    else:
        background = sweep(found.system, load=np.linspace(ends.min(), ends.max(), 81), **options)
        left.plot(background["load"], background[found.objective], color="0.4", label="equal loads")
        left.axvline(
            found.formula_total_load / family.engines,
            color="k",
            linestyle="--",
            linewidth=1,
            label="formula",
        )
        paths = np.stack([loads.mean(-1), values], -1)[:, shown]
        best = np.column_stack(
            [found.loads.reshape(len(shown), -1).mean(-1), np.ravel(found.value)]
        )[shown]
        left.set(
            xlabel=style.label(background["load"], "mean load"),
            ylabel=style.label(background[found.objective]),
        )
    for number, path in enumerate(paths.swapaxes(0, 1)):
        left.plot(
            *path.T,
            "o-",
            color=style.RED,
            markersize=3,
            linewidth=1,
            label=None if number else "search",
        )
    left.plot(*best.T, "*", color="white", markeredgecolor="black", markersize=13, label="best")
    _legend_of_drawn(left, np.isfinite(found.formula_total_load))
    left.set_title(style.setting(background["coupling"]), fontsize="medium")
    right.set_prop_cycle(color=style.SERIES)
    right.plot(values, "o-", markersize=3, linewidth=1)
    if np.isfinite(found.formula_value):
        right.axhline(
            found.formula_value, color="k", linestyle="--", linewidth=1, label="quasilinear maximum"
        )
        right.legend(frameon=False, loc="lower right")
    right.set(xlabel="iteration", ylabel=style.label(background[found.objective]))
    return fig


def _legend_of_drawn(ax: Axes, with_formula: bool) -> None:
    entries = [
        entry
        for entry in zip(*ax.get_legend_handles_labels(), strict=True)
        if with_formula or "formula" not in entry[1]
    ]
    ax.legend(*zip(*entries, strict=True), fontsize="small", framealpha=0.9, loc="lower right")


def gradient_check(check: GradientCheck) -> Figure:
    fig, (a, b, c) = style.figure(1, 3, (4.2, 3.7))
    totals, quasilinear, simulated = check.curves
    a.axhline(0, color="0.6", linewidth=0.8)
    a.axvline(check.formula_load, color="0.6", linewidth=0.8, linestyle=":", label="formula's load")
    a.plot(totals, quasilinear, color=style.BLUE, label="quasilinear")
    a.plot(totals, simulated, "--", color=style.RED, label="simulation")
    a.set(xlabel=style.with_unit("total load", check.unit), ylabel="d efficiency / d total load")
    a.set_title(
        f"a. Theory is level at the formula: {'pass' if check.formula_passed else 'FAIL'}",
        fontsize="medium",
    )
    a.legend(frameon=False)

    gaps = abs(check.gradient - check.differences) / abs(check.differences).max()
    b.plot(check.parameters, np.maximum(gaps, 1e-16), "o", color=style.BLUE)
    b.axhline(GRADIENT_TOLERANCE, color=style.RED, linestyle="--", label="limit")
    b.set(yscale="log", ylabel="gap, over the largest entry", xlabel="derivative by")
    b.margins(0.2)
    b.set_title(
        f"b. jax.grad matches differences: {'pass' if check.gradient_passed else 'FAIL'}",
        fontsize="medium",
    )
    b.legend(frameon=False)

    bars = c.bar(
        [f"{friction:.3g}" for friction in check.frictions],
        100 * np.nan_to_num(check.offsets),
        color=style.BLUE,
    )
    c.bar_label(
        bars,
        [f"{offset:+.3%}" if np.isfinite(offset) else "not found" for offset in check.offsets],
        padding=2,
    )
    c.margins(y=0.15)
    c.set(xlabel="friction", ylabel="offset from the formula (%)")
    c.set_title("c. The simulation's best load", fontsize="medium")
    return fig


def fit(found: Fit) -> Figure:
    data, turn = found.measurements, 2 * np.pi
    loads = np.zeros(len(data.speed)) if data.load is None else data.load
    kinds = np.unique(loads)
    groups = (
        [loads == load for load in kinds]
        if len(kinds) <= len(style.SERIES)
        else [np.ones(len(loads), bool)]
    )
    fig, (top, bottom) = style.figure(2, 1, (6.4, 2.7), sharex=True, height_ratios=(2.2, 1))
    for colour, group in zip(style.SERIES, groups, strict=False):
        x, several = data.delta_t[group], len(groups) > 1
        dots = {"fmt": "o", "color": colour, "markersize": 3.5, "elinewidth": 0.8}
        dots["yerr"] = None if data.sd is None else data.sd[group] / turn
        top.errorbar(
            x,
            data.speed[group] / turn,
            label=f"measured, load {loads[group][0]:.3g} N m" if several else "measured",
            **dots,
        )
        bottom.errorbar(x, (data.speed - found.speed)[group] / turn, **dots)
        # The engine stalls between its two directions, so the line must not bridge them.
        for side in (x < 0, x >= 0):
            order = np.flatnonzero(group)[side][np.argsort(x[side])]
            line = "k_" if np.ptp(loads[group]) else "k-"
            (model,) = top.plot(data.delta_t[order], found.speed[order] / turn, line, linewidth=1)
    model.set_label("fitted model")
    bottom.axhline(0, color="k", linewidth=1)
    top.set(ylabel="speed (Hz)", title=f"RMS residual {found.rms / turn:.3g} Hz")
    top.legend(frameon=False)
    bottom.set(xlabel=r"temperature difference $\Delta T$ (K)", ylabel="residual (Hz)")
    return fig
