"""The data behind the figures of Yin, Kori and Izumida (2023), computed afresh."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike, Float

from .. import theory
from ..analysis.bifurcations.hysteresis import hysteresis
from ..analysis.bifurcations.transitions import transitions
from ..ensemble.sweep import sweep
from ..model.system import System
from ..model.trig import TURN
from ..plot.trajectories import wrapped
from ..runtime.entry import entry_point
from ..runtime.progress import report
from ..solve.averaging.regime import Regime
from ..solve.simulate import simulate
from . import claims

_COUPLINGS = np.linspace(0, 6e-5, 151)  # the paper's steps of 4e-7
_SAMPLES, _SPACING = 20_001, 2.0  # 40 samples a turn, for 40 times the transients' decay time
_NEAR = 1e-3  # relative distance from K_fd in Fig. 4


class Paper(NamedTuple):
    """Each panel's data by name, such as "fig2a", and the table of claims."""

    panels: dict[str, pd.DataFrame]
    claims: pd.DataFrame
    backward: float
    forward: float


@entry_point
def reproduce() -> Paper:
    """Run the paper's hysteresis loop and trajectories, and test its claims on them."""
    report(0.0, "the hysteresis loop")
    loop = hysteresis(System(), coupling=_COUPLINGS)
    report(0.3, "the transitions")
    found = transitions(System())
    backward, forward = float(found["backward"]), float(found["forward"])
    first_locked, last_locked = (
        _COUPLINGS[row == Regime.LOCKED][0] for row in loop["regime"].values
    )
    report(0.6, "the trajectories")
    panels = _figure_2(loop, first_locked) | _figure_3(loop) | _figure_4(forward)
    panels["beat_period"] = _beat_period(forward)
    report(0.8, "the claims")
    table = [
        *claims.about_efficiency(loop, pd.concat([panels["fig3a"], panels["fig3b"]])),
        claims.about_hysteresis(backward, forward, first_locked, last_locked),
        claims.about_printed_coupling(first_locked),
        *claims.about_optimum(),
        claims.about_fold(),
        claims.about_beat(forward, panels["beat_period"]),
    ]
    return Paper(panels, pd.DataFrame(table), backward, forward)


def _figure_2(loop: xr.Dataset, first_locked: float) -> dict[str, pd.DataFrame]:
    forward, backward = loop["omega"].values[..., 0] - loop["omega"].values[..., 1]
    return {
        "fig2a": pd.DataFrame({"coupling": _COUPLINGS, "forward": forward, "backward": backward}),
        "fig2b": _motion(0.0).tail(300),
        "fig2c": _motion(1.6e-5).tail(4000),
        "fig2d": _motion(first_locked).tail(300),
    }


def _figure_3(loop: xr.Dataset) -> dict[str, pd.DataFrame]:
    def panel(process: xr.Dataset) -> pd.DataFrame:
        columns = {
            "coupling": _COUPLINGS,
            "simulation": process["efficiency"].values,
            "quasilinear": _quasilinear(_COUPLINGS, process["sin_difference"].values),
        }
        return pd.DataFrame(columns)

    return {
        "fig3a": panel(loop.sel(direction="forward")),
        "fig3b": panel(loop.sel(direction="backward")),
    }


def _figure_4(forward: float) -> dict[str, pd.DataFrame]:
    drifting, locking = _motion((1 - _NEAR) * forward), _motion((1 + _NEAR) * forward)
    last_slip = np.flatnonzero(abs(np.diff(locking["theta_d"])) > np.pi)[-1]
    return {
        "fig4a": drifting.tail(4000),
        "fig4b": locking.iloc[max(last_slip - 200, 0) : last_slip + 7000],
        "fig4c": locking.tail(100),
    }


def _beat_period(forward: float) -> pd.DataFrame:
    # Closer to K_fd than this, the beat locks to the turning, and its period rises in steps.
    distance = np.geomspace(5e-2, 3e-3, 24)
    coupling = (1 - distance) * forward
    omega = sweep(System(), coupling=coupling)["omega"].values
    period = TURN / (omega[:, 0] - omega[:, 1])
    return pd.DataFrame({"coupling": coupling, "distance": distance, "period": period})


def _motion(coupling: float) -> pd.DataFrame:
    """The motion from the drifting start, for long enough that its end is settled."""
    motion = simulate(System(coupling=coupling), _SPACING * np.arange(_SAMPLES))
    (theta1, theta2), (omega1, omega2) = np.asarray(motion.theta).T, np.asarray(motion.omega).T
    angles = {"theta1": theta1, "theta2": theta2, "theta_d": theta1 - theta2}
    angles = {name: wrapped(angle) for name, angle in angles.items()}
    speeds = {"omega1": omega1, "omega2": omega2, "omega_d": omega1 - omega2}
    return pd.DataFrame({"coupling": coupling, "time": np.asarray(motion.ts), **angles, **speeds})


@jax.jit
@jax.vmap
def _quasilinear(
    coupling: Float[ArrayLike, ""], sin_difference: Float[ArrayLike, ""]
) -> Float[Array, ""]:
    system = System(coupling=coupling)
    return theory.efficiency(system, theory.mean_speeds(system, sin_difference))
