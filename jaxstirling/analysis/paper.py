"""The figures and claims of Yin, Kori and Izumida (2023), computed afresh."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .. import theory
from ..ensemble.sweep import sweep
from ..model.system import System
from ..model.trig import TURN
from ..solve.simulate import simulate
from ..solve.verdict import Regime
from .hysteresis import hysteresis
from .orbits import locked_branch, locked_orbits
from .transitions import transitions

_COUPLINGS = np.linspace(0, 6e-5, 151)
_PRINTED_LOCKED = 4.1522e-5  # the coupling of the paper's Fig. 2(d)
_SAMPLES, _SPACING = 20_001, 2.0
_NEAR = 1e-3  # relative distance from K_fd in Fig. 4


class Paper(NamedTuple):
    """Each panel's data by name, such as "fig2a", and the table of claims."""

    panels: dict[str, pd.DataFrame]
    claims: pd.DataFrame
    backward: float
    forward: float


def reproduce(progress: bool = False) -> Paper:
    loop = hysteresis(System(), coupling=_COUPLINGS, progress=progress)
    found = transitions(System())
    backward, forward = float(found["backward"]), float(found["forward"])
    first_locked, last_locked = (
        _COUPLINGS[row == Regime.LOCKED][0] for row in loop["regime"].values
    )
    slips = loop["omega"].values[..., 0] - loop["omega"].values[..., 1]
    panels = {
        "fig2a": pd.DataFrame({"coupling": _COUPLINGS, "forward": slips[0], "backward": slips[1]})
    }
    for panel, coupling, samples in (
        ("b", 0.0, 300),
        ("c", 1.6e-5, 4000),
        ("d", first_locked, 300),
    ):
        panels[f"fig2{panel}"] = _motion(coupling).tail(samples)
    for panel, process in zip("ab", ("forward", "backward"), strict=True):
        part = loop.sel(direction=process)
        quasilinear = _quasilinear(_COUPLINGS, part["sin_difference"].values)
        panels[f"fig3{panel}"] = pd.DataFrame(
            {
                "coupling": _COUPLINGS,
                "simulation": part["efficiency"].values,
                "quasilinear": quasilinear,
            }
        )
    drifting, locking = _motion((1 - _NEAR) * forward), _motion((1 + _NEAR) * forward)
    last_slip = np.flatnonzero(abs(np.diff(locking["theta_d"])) > np.pi)[-1]
    panels["fig4a"] = drifting.tail(4000)
    panels["fig4b"] = locking.iloc[max(last_slip - 200, 0) : last_slip + 7000]
    panels["fig4c"] = locking.tail(100)

    claims = [
        *_claims_of_the_loop(loop, panels),
        (
            "Locking shows hysteresis",
            "K_bd < K_fd",
            f"K_bd = {backward:.6e}, K_fd = {forward:.4e}; in steps of 4e-7, first locked at "
            f"{first_locked:.3g} and last locked at {last_locked:.3g}",
            _verdict(backward < forward and last_locked < first_locked),
        ),
        _claim_of_the_printed_coupling(first_locked),
        *_claims_of_the_optimum(),
        _claim_of_the_fold(),
        _claim_of_the_beat(forward, panels),
    ]
    return Paper(
        panels,
        pd.DataFrame(claims, columns=["claim", "paper", "computed", "verdict"]),
        backward,
        forward,
    )


def _verdict(agrees: Any, otherwise: str = "") -> str:
    return "agrees" if agrees else f"differs{otherwise and ': '}{otherwise}"


def _motion(coupling: float) -> pd.DataFrame:
    """The motion from the drifting start, for long enough that its end is settled."""
    motion = simulate(System(coupling=coupling), _SPACING * np.arange(_SAMPLES))
    (theta1, theta2), (omega1, omega2) = np.asarray(motion.theta).T, np.asarray(motion.omega).T
    angles = {"theta1": theta1, "theta2": theta2, "theta_d": theta1 - theta2}
    wrapped = {name: (angle + np.pi) % TURN - np.pi for name, angle in angles.items()}
    speeds = {"omega1": omega1, "omega2": omega2, "omega_d": omega1 - omega2}
    return pd.DataFrame({"coupling": coupling, "time": np.asarray(motion.ts), **wrapped, **speeds})


@jax.jit
@jax.vmap
def _quasilinear(coupling: Any, sin_difference: Any) -> Any:
    system = System(coupling=coupling)
    return theory.efficiency(system, theory.mean_speeds(system, sin_difference))


def _claims_of_the_loop(loop: Any, panels: dict[str, pd.DataFrame]) -> list[tuple[str, ...]]:
    efficiency, locked = loop["efficiency"].values, loop["regime"].values == Regime.LOCKED
    gain = efficiency[0, -1] / efficiency[0, 0] - 1
    heat, speed = (
        np.ptp(x) / x.mean() for x in (loop["heat"].values, loop["omega"].values.mean(-1))
    )
    gap = max(
        abs(panels[p]["quasilinear"] / panels[p]["simulation"] - 1).max()
        for p in ("fig3a", "fig3b")
    )
    return [
        (
            "Coupling raises the efficiency",
            "by about 7%",
            f"by {gain:.2%}",
            _verdict(round(100 * gain) == 7),
        ),
        (
            "The heat does not depend on K",
            "to first order",
            f"varies by {heat:.1e} of itself",
            _verdict(heat < 1e-3),
        ),
        (
            "The mean speed does not depend on K",
            "to first order",
            f"varies by {speed:.1e} of itself",
            _verdict(speed < 1e-3),
        ),
        (
            "The efficiency is best at synchrony",
            "yes",
            f"lowest locked {efficiency[locked].min():.5e}, highest drifting "
            f"{efficiency[~locked].max():.5e}",
            _verdict(efficiency[locked].min() > efficiency[~locked].max()),
        ),
        (
            "The quasilinear efficiency follows the simulation",
            "with some gap",
            f"within {gap:.2%}",
            _verdict(gap < 0.02),
        ),
    ]


def _claim_of_the_printed_coupling(drawn: float) -> tuple[str, ...]:
    regime = Regime(sweep(System(), rtol=1e-8, coupling=_PRINTED_LOCKED)["regime"].item())
    return (
        f"The forward process is locked at K = {_PRINTED_LOCKED}",
        "Fig. 2(d)",
        regime.name.lower(),
        _verdict(
            regime == Regime.LOCKED,
            "that K is within the rounding of the printed loads from K_fd; we draw K = "
            f"{drawn:.3g}",
        ),
    )


def _claims_of_the_optimum() -> list[tuple[str, ...]]:
    formula, predicted = float(theory.optimal_total_load()), float(theory.max_efficiency())
    shares = np.linspace(0.97, 1.01, 17)
    scan = sweep(System(coupling=6e-5), "locked", 1e-10, load=shares * formula / 2)
    curve = np.polynomial.Polynomial.fit(shares, scan["efficiency"].values, 5)
    roots: Any = curve.deriv().roots()
    share = roots[np.argmin(abs(roots - 1))].real
    reason = "the formula leaves out the ripple of the speed"
    return [
        (
            "The total load of highest efficiency",
            f"formula: {formula:.6e}",
            f"{share * formula:.6e} ({share - 1:+.2%})",
            _verdict(abs(share - 1) < 1e-3, reason),
        ),
        (
            "The highest efficiency",
            f"formula: {predicted:.6e}",
            f"{curve(share):.6e} ({curve(share) / predicted - 1:+.2%})",
            _verdict(
                abs(curve(share) / predicted - 1) < 1e-3,
                "the formula is of first order in the temperature difference",
            ),
        ),
    ]


def _claim_of_the_fold() -> tuple[str, ...]:
    stable, at_fold, saddle = locked_branch(System(), points=3)["multiplier"].values
    return (
        "Locking ends in a saddle-node bifurcation",
        "thought to",
        f"a Floquet multiplier is {at_fold:.9f} at K_bd, where the stable orbit meets the saddle",
        _verdict(stable < 1 < saddle and abs(at_fold - 1) < 1e-6),
    )


def _claim_of_the_beat(forward: float, panels: dict[str, pd.DataFrame]) -> tuple[str, ...]:
    """Near a homoclinic orbit the period grows as −ln(K_fd − K)/λ, if the saddle repels at rate λ.

    Closer to K_fd than this, the beat locks to the turning, and its period rises in steps.
    """
    distance = np.geomspace(5e-2, 3e-3, 24)
    omega = sweep(System(), coupling=(1 - distance) * forward)["omega"].values
    period = TURN / (omega[:, 0] - omega[:, 1])
    panels["beat_period"] = pd.DataFrame(
        {"coupling": (1 - distance) * forward, "distance": distance, "period": period}
    )
    saddle = locked_orbits(System(coupling=forward)).saddle
    expected = saddle.period / np.log(abs(saddle.multipliers[0]))
    slope = np.polyfit(-np.log(distance), period, 1)[0]
    return (
        "Drifting ends in a homoclinic bifurcation",
        "thought to",
        f"the beat period grows logarithmically, by {slope:.0f} per unit of -ln(K_fd - K); "
        f"the saddle's multiplier predicts {expected:.0f}",
        _verdict(abs(slope / expected - 1) < 0.1),
    )
