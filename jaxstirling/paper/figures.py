"""The paper's figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..plot import style
from .panels import Paper

_COUPLING = "coupling $K$"


def figures(paper: Paper) -> dict[str, Figure]:
    return {"fig2": _dynamics(paper), "fig3": _efficiency(paper), "fig4": _homoclinic(paper)}


def _title(ax: Axes, letter: str, text: str) -> None:
    style.title(ax, f"({letter}) {text}")


def _coupling(data: pd.DataFrame) -> str:
    coupling = data["coupling"].iloc[0]
    return rf"$K = {coupling * 1e5:.5g} \times 10^{{-5}}$" if coupling else "$K = 0$"


def _on_cylinder(ax: Axes, angle: ArrayLike, speed: ArrayLike, **options: Any) -> None:
    """Draw a motion without the jumps where its angle wraps."""
    angle, speed = np.asarray(angle), np.asarray(speed)
    jumps = np.flatnonzero(abs(np.diff(angle)) > np.pi) + 1
    # Carry each piece on past the edge, where the axes cut it off.
    turn = 2 * np.pi * np.sign(angle[jumps - 1])
    gap, places = np.full(len(jumps), np.nan), np.repeat(jumps, 3)
    more_angles = np.column_stack([angle[jumps] + turn, gap, angle[jumps - 1] - turn])
    more_speeds = np.column_stack([speed[jumps], gap, speed[jumps - 1]])
    x = np.insert(angle, places, more_angles.ravel())
    y = np.insert(speed, places, more_speeds.ravel())
    ax.plot(x, y, **options)
    style.angle_axis(ax)


def _dynamics(paper: Paper) -> Figure:
    fig, panels = style.figure(2, 2, (4.0, 3.1))
    data, ax = paper.panels["fig2a"], panels[0]
    ax.plot(data["coupling"], data["forward"], color=style.BLUE, label="forward")
    ax.plot(data["coupling"], data["backward"], "--", color=style.RED, label="backward")
    for name, coupling in (("bd", paper.backward), ("fd", paper.forward)):
        ax.annotate(rf"$K_\mathrm{{{name}}}$", (coupling, 0), (4, 5), textcoords="offset points")
    ax.set(xlabel=_COUPLING, ylabel=r"$\langle\omega_1\rangle - \langle\omega_2\rangle$")
    ax.legend(frameon=False)
    _title(ax, "a", "hysteresis")
    for ax, letter in zip(panels[1:], "bcd", strict=True):
        data = paper.panels[f"fig2{letter}"]
        # One turn is enough for a periodic orbit, and keeps its dashes apart.
        shown, width = (data, 0.3) if letter == "c" else (data.tail(48), 1.4)
        for engine, colour in ((1, style.BLUE), (2, style.RED)):
            line = "--" if (engine, letter) == (2, "d") else "-"
            options: style.Look = {"color": colour, "linestyle": line, "linewidth": width}
            motion = shown[f"theta{engine}"], shown[f"omega{engine}"]
            _on_cylinder(ax, *motion, label=f"engine {engine}", **options)
        ax.set(xlabel=r"$\theta_i$", ylabel=r"$\omega_i$", ylim=(0.065, 0.085))
        ax.set_yticks(np.linspace(0.065, 0.085, 5))
        _title(ax, letter, _coupling(data))
    panels[3].legend(frameon=False)
    return fig


def _efficiency(paper: Paper) -> Figure:
    fig, panels = style.figure(1, 2, (4.0, 3.2), sharey=True)
    for ax, letter, process in zip(panels, "ab", ("forward", "backward"), strict=True):
        data = paper.panels[f"fig3{letter}"]
        ax.plot(data["coupling"], data["simulation"], color=style.BLUE, label="simulation")
        ax.plot(
            data["coupling"], data["quasilinear"], "--", color=style.ORANGE, label="quasilinear"
        )
        ax.set_xlabel(_COUPLING)
        _title(ax, letter, f"{process} process")
    panels[0].set_ylabel(r"efficiency $\eta$")
    panels[0].legend(frameon=False)
    return fig


def _homoclinic(paper: Paper) -> Figure:
    fig, panels = style.figure(1, 3, (3.7, 3.2))
    captions = (r"just below $K_\mathrm{fd}$", r"just above $K_\mathrm{fd}$", "the locked orbit")
    for ax, letter, caption in zip(panels, "abc", captions, strict=True):
        data = paper.panels[f"fig4{letter}"]
        if letter == "c":
            ax.plot(data["theta_d"], data["omega_d"], color=style.BLUE, linewidth=1)
        else:
            _on_cylinder(ax, data["theta_d"], data["omega_d"], color=style.BLUE, linewidth=0.35)
        ax.set(
            xlabel=r"$\theta_\mathrm{d} = \theta_1 - \theta_2$",
            ylabel=r"$\omega_\mathrm{d} = \omega_1 - \omega_2$",
        )
        _title(ax, letter, f"{caption}\n{_coupling(data)}")
    return fig
