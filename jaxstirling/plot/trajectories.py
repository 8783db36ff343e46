"""Pictures of a trajectory: against time, as a phase portrait, a section, and a P–V loop."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from .._checks import InputError, one_of, real_number
from ..ensemble.output.dataset import of_trajectory
from ..model.trig import TURN
from ..solve.simulation.trajectory import Trajectory
from . import style

Drawn = Trajectory | xr.Dataset
Series = Float[np.ndarray, " time"]

# If a crank turns by more radians than this between two samples, the ripple of its speed, which
# comes twice a turn, cannot be interpolated.
_COARSEST = 0.8
_NEWTON_STEPS = 3  # these refine the linear guess at a crossing, which is already good to a percent


def overview(motion: Drawn, view: str | None) -> Figure:
    """One of the `VIEWS`, or else the speeds and the leads against time."""
    if view is None or one_of("view of a trajectory", view, ["time", *VIEWS]) == "time":
        return _against_time(_as_dataset(motion, "theta", "omega"))
    fig, (ax,) = style.figure(size=(5.6, 4.2))
    VIEWS[view](motion, ax=ax)
    return fig


def phase_portrait(
    motion: Drawn, engines: int | Sequence[int] | None = None, ax: Axes | None = None
) -> Axes:
    """Speed against angle, coloured by the time.

    Args:
        motion: A trajectory, or its dataset.
        engines: Two engines' numbers, for their differences in angle and speed, or one, for its
            own. The default is the first two.
        ax: Where to draw.
    """
    motion, ax = _reached(motion, "theta", "omega"), style.axes_or_new(ax)
    numbers = _numbers(motion, engines)
    angle, speed = _plane(motion, numbers)
    if len(numbers) == 1:
        _warn_if_coarse(angle)
    # Each piece of the path is shifted by whole turns to begin within [−π, π]. One that ends
    # outside is drawn a second time, entering from the other side.
    points = np.column_stack([angle, speed])
    pieces = np.stack([points[:-1], points[1:]], 1)
    pieces[..., 0] += (wrapped(angle) - angle)[:-1, None]
    leaving = abs(pieces[:, 1, 0]) > np.pi
    again = pieces[leaving]
    again[..., 0] -= TURN * np.sign(again[:, 1:, 0])
    time = motion["time"].values[:-1]
    times = np.concatenate([time, time[leaving]])
    order = np.argsort(times, kind="stable")
    lines = LineCollection(list(np.concatenate([pieces, again])[order]), linewidths=0.9)
    lines.set(array=times[order], capstyle="round", rasterized=True)
    ax.add_collection(lines)
    ax.autoscale_view()
    _label_plane(motion, numbers, lines, ax)
    return ax


def poincare_section(
    motion: Drawn,
    engines: int | Sequence[int] | None = None,
    ax: Axes | None = None,
    *,
    angle: float = 0.0,
) -> Axes:
    """The phase portrait at the moments when a crank passes an angle.

    Locked engines give a point, a drifting pair a curve, and chaos a cloud. For one engine it is
    the return map: the speed at each passage against that at the one before.

    Args:
        motion: A trajectory, or its dataset, with at least eight samples to a turn.
        engines: As for `phase_portrait`. It is the first one's crank that is watched.
        ax: Where to draw.
        angle: The angle to pass, in the direction in which the crank mostly turns.
    """
    motion, ax = _reached(motion, "theta", "omega"), style.axes_or_new(ax)
    numbers, time = _numbers(motion, engines), motion["time"].values
    theta, omega = _plane(motion, numbers[:1])
    _warn_if_coarse(theta)
    when = _passages(time, theta - float(real_number("angle", angle)), omega)
    if len(when) < 3 - len(numbers):
        raise InputError(f"engine {numbers[0]} turns too little for a section; simulate for longer")
    lead, speed = _plane(motion, numbers)
    lead, speed = CubicHermiteSpline(time, lead, speed)(when), CubicSpline(time, speed)(when)
    if len(numbers) == 2:
        dots = ax.scatter(wrapped(lead), speed, 5, when, linewidths=0)
        _label_plane(motion, numbers, dots, ax)
    else:
        dots = ax.scatter(speed[:-1], speed[1:], 9, when[1:], linewidths=0)
        now, later = (style.label(motion["omega"], f"speed at {x}") for x in ("a turn", "the next"))
        ax.set(xlabel=now, ylabel=later)
        _time_bar(motion, dots, ax)
    style.title(ax, f"When engine {numbers[0]} passes {angle:.3g} rad")
    return ax


def pv_loop(
    motion: Drawn, engines: int | Sequence[int] | None = None, ax: Axes | None = None
) -> Axes:
    """Pressure against volume over the last whole turn. The loop's area is the gas's work.

    Args:
        motion: A trajectory, or its dataset.
        engines: The numbers of the engines to draw. The default is all.
        ax: Where to draw.
    """
    motion, ax = _reached(motion, "theta", "gas_volume", "pressure"), style.axes_or_new(ax)
    if motion["pressure"].isnull().all():
        raise InputError("this engine has no pressure and volume, and so no P–V loop")
    if engines is not None:
        motion = motion.sel(engine=_known(motion, engines))
    colours = style.engine_colours(motion.sizes["engine"])
    for number, colour in zip(motion["engine"].values, colours, strict=True):
        own = motion.sel(engine=number)
        earlier = np.flatnonzero(abs(own["theta"] - own["theta"][-1]).values >= TURN)
        turn = own.isel(time=slice(earlier[-1] if earlier.size else 0, None))
        _warn_if_coarse(turn["theta"].values)
        path = np.column_stack([turn["gas_volume"], turn["pressure"]])
        ax.plot(*path.T, color=colour, linewidth=1.2, label=f"engine {number}")
        # The longest piece shows the direction best.
        piece = abs(np.diff(path[:, 0])).argmax()
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tuple(path[piece + 1]), tuple(path[piece]), arrowprops=arrow)
    ax.set(xlabel=style.label(motion["gas_volume"]), ylabel=style.label(motion["pressure"]))
    _engine_key(motion, [ax])
    return ax


VIEWS: dict[str, Callable[..., Axes]] = {
    "portrait": phase_portrait,
    "section": poincare_section,
    "pv": pv_loop,
}


def _against_time(motion: xr.Dataset) -> Figure:
    time, numbers = motion["time"], motion["engine"].values
    fig, (top, bottom) = style.figure(2, 1, (7.5, 2.4), sharex=True)
    for number, colour in zip(numbers, style.engine_colours(len(numbers)), strict=True):
        own, look = motion.sel(engine=number), {"color": colour, "linewidth": 1}
        top.plot(time, own["omega"], label=f"engine {number}", **look)
        if number != numbers[0]:
            bottom.plot(time, motion["theta"].isel(engine=0) - own["theta"], **look)
    lower = f"lead of engine {numbers[0]} (rad)"
    if len(numbers) == 1:
        has_gas = "temperature" in motion and motion["temperature"].notnull().any()
        shown = motion["temperature" if has_gas else "theta"]
        bottom.plot(time, shown, color=style.BLUE, linewidth=1)
        lower = style.label(shown)
    top.set_ylabel(style.label(motion["omega"]))
    bottom.set(xlabel=style.label(time), ylabel=lower)
    _engine_key(motion, [top, bottom])
    return fig


def _engine_key(motion: xr.Dataset, panels: list[Axes]) -> None:
    numbers = motion["engine"].values
    if len(numbers) > len(style.SERIES):
        style.engine_bar(numbers, panels)
    elif len(numbers) > 1:
        panels[0].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _as_dataset(motion: Drawn, *needed: str) -> xr.Dataset:
    if not isinstance(motion, Trajectory | xr.Dataset):
        raise InputError(f"motion must be a trajectory, got {type(motion).__name__}")
    if isinstance(motion, Trajectory):
        if motion.success.ndim:
            raise InputError(
                "these are several trajectories; take one with jax.tree.map(lambda x: x[0], motion)"
            )
        motion = of_trajectory(motion)
    style.require(motion, "trajectory", "time", *needed)
    if extra := set(motion["theta"].dims) - {"time", "engine"}:
        raise InputError(f"these are several trajectories; take one with .isel({extra.pop()}=0)")
    return motion if "engine" in motion.dims else motion.expand_dims("engine", -1)


def _reached(motion: Drawn, *needed: str) -> xr.Dataset:
    """The samples up to any failure, each time once."""
    motion = _as_dataset(motion, *needed).dropna("time", subset=["theta"]).drop_duplicates("time")
    if motion.sizes["time"] < 2:
        raise InputError("this picture needs a trajectory that has reached at least two times")
    return motion


def _known(motion: xr.Dataset, engines: int | Sequence[int] | np.ndarray) -> list[int]:
    present = list(map(str, motion["engine"].values))
    return [int(one_of("engine", str(number), present)) for number in np.ravel(engines)]


def _numbers(motion: xr.Dataset, engines: int | Sequence[int] | None) -> list[int]:
    numbers = _known(motion, motion["engine"].values[:2] if engines is None else engines)
    if not 1 <= len(set(numbers)) == len(numbers) <= 2:
        raise InputError(
            f"engines must be one engine's number or two different ones, got {engines}"
        )
    return numbers


def _plane(motion: xr.Dataset, numbers: list[int]) -> tuple[Series, Series]:
    """An engine's angle and speed, less those of a second."""
    signs = np.array([1.0, -1.0])[: len(numbers)]
    chosen = motion.sel(engine=numbers).transpose("time", "engine")
    return chosen["theta"].values @ signs, chosen["omega"].values @ signs


def _label_plane(motion: xr.Dataset, numbers: list[int], drawn: ScalarMappable, ax: Axes) -> None:
    angle, speed = (
        "$" + " - ".join(rf"\{symbol}_{{{number}}}" for number in numbers) + "$"
        for symbol in ("theta", "omega")
    )
    kind = " difference" * (len(numbers) - 1)
    ax.set_xlabel(f"angle{kind} {angle} (rad)")
    ax.set_ylabel(style.with_unit(f"speed{kind} {speed}", motion["omega"].attrs.get("units")))
    style.angle_axis(ax)
    _time_bar(motion, drawn, ax)


def _time_bar(motion: xr.Dataset, drawn: ScalarMappable, ax: Axes) -> None:
    # The latest motion, which matters most, is the darkest.
    drawn.set_cmap("viridis_r")
    ax.figure.colorbar(drawn, ax=ax, label=style.label(motion["time"]))


def wrapped(angle: Series) -> Series:
    """The same angle within [−π, π)."""
    return (angle + np.pi) % TURN - np.pi


def _passages(time: Series, theta: Series, omega: Series) -> Float[np.ndarray, " passage"]:
    """When an angle passes whole turns, in the direction in which it mostly moves."""
    sense = 1 if theta[-1] >= theta[0] else -1
    theta, turns = sense * theta, np.floor(sense * theta / TURN)
    before = np.flatnonzero(np.diff(turns) > 0)
    first, last, goal = time[before], time[before + 1], TURN * turns[before + 1]
    when = first + (last - first) * (goal - theta[before]) / np.diff(theta)[before]
    path = CubicHermiteSpline(time, theta, sense * omega)
    for _ in range(_NEWTON_STEPS):
        when = np.clip(when - (path(when) - goal) / path(when, 1), first, last)
    return when


def _warn_if_coarse(theta: Series) -> None:
    if (gap := abs(np.diff(theta)).max()) > _COARSEST:
        warnings.warn(
            f"a crank turns by up to {gap:.2g} rad between samples, so this picture is rough; "
            f"sample {np.ceil(gap / _COARSEST):.0f} times as often",
            stacklevel=3,
        )
