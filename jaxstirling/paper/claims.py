"""The claims of Yin, Kori and Izumida (2023), each beside what is computed."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .. import theory
from ..analysis.bifurcations.orbits import locked_branch, locked_orbits
from ..ensemble.sweep import sweep
from ..model.system import System
from ..solve.averaging.regime import Regime

_PRINTED_LOCKED = 4.1522e-5  # the coupling of the paper's Fig. 2(d)
# What counts as agreement. The paper prints no tolerances, so each follows from its own words.
_FIRST_ORDER = 1e-3  # "to first order" in ΔT leaves ΔT², which is 1.2e-3
_SOME_GAP = 0.02  # the quasilinear theory leaves out terms of relative size ΔT/2, or 1.7%
_AT_FOLD = 1e-6  # a multiplier may lie this far from 1; the orbits are good to about 1e-9
_ASYMPTOTIC = 0.1  # the logarithmic law is a limit, and is tested up to 5% away from K_fd


class Claim(NamedTuple):
    """A row of the table. The fields are its headings, and the keys of the command's JSON."""

    claim: str
    paper: str
    computed: str
    verdict: str


def _verdict(agrees: bool | np.bool_, reason: str = "") -> str:
    if agrees:
        return "agrees"
    return f"differs: {reason}" if reason else "differs"


def about_efficiency(loop: xr.Dataset, curves: pd.DataFrame) -> list[Claim]:
    """From the hysteresis loop, and its simulated and quasilinear efficiencies."""
    efficiency, locked = loop["efficiency"].values, loop["regime"].values == Regime.LOCKED
    gain = efficiency[0, -1] / efficiency[0, 0] - 1
    worst_locked, best_drifting = efficiency[locked].min(), efficiency[~locked].max()
    gap = abs(curves["quasilinear"] / curves["simulation"] - 1).max()

    def steady(name: str, values: np.ndarray) -> Claim:
        spread = np.ptp(values) / values.mean()
        return Claim(
            f"The {name} does not depend on K",
            "to first order",
            f"varies by {spread:.1e} of itself",
            _verdict(spread < _FIRST_ORDER),
        )

    return [
        Claim(
            "Coupling raises the efficiency",
            "by about 7%",
            f"by {gain:.2%}",
            _verdict(round(100 * gain) == 7),
        ),
        steady("heat", loop["heat"].values),
        steady("mean speed", loop["omega"].values.mean(-1)),
        Claim(
            "The efficiency is best at synchrony",
            "yes",
            f"lowest locked {worst_locked:.5e}, highest drifting {best_drifting:.5e}",
            _verdict(worst_locked > best_drifting),
        ),
        Claim(
            "The quasilinear efficiency follows the simulation",
            "with some gap",
            f"within {gap:.2%}",
            _verdict(gap < _SOME_GAP),
        ),
    ]


def about_hysteresis(
    backward: float, forward: float, first_locked: float, last_locked: float
) -> Claim:
    return Claim(
        "Locking shows hysteresis",
        "K_bd < K_fd",
        f"K_bd = {backward:.6e}, K_fd = {forward:.4e}; in steps of 4e-7, "
        f"first locked at {first_locked:.3g} and last locked at {last_locked:.3g}",
        _verdict(backward < forward and last_locked < first_locked),
    )


def about_printed_coupling(drawn: float) -> Claim:
    regime = Regime(sweep(System(), rtol=1e-8, coupling=_PRINTED_LOCKED)["regime"].item())
    reason = f"that K is within the rounding of the printed loads from K_fd; we draw {drawn:.3g}"
    return Claim(
        f"The forward process is locked at K = {_PRINTED_LOCKED}",
        "Fig. 2(d)",
        regime.name.lower(),
        _verdict(regime == Regime.LOCKED, reason),
    )


def about_optimum() -> list[Claim]:
    load, efficiency = float(theory.optimal_total_load()), float(theory.max_efficiency())
    shares = np.linspace(0.97, 1.01, 17)
    scan = sweep(System(coupling=6e-5), "locked", 1e-10, load=shares * load / 2)
    curve = np.polynomial.Polynomial.fit(shares, scan["efficiency"].values, 5)
    roots = np.asarray(curve.deriv().roots(), complex)
    share = roots[np.argmin(abs(roots - 1))].real

    def compared(claim: str, formula: float, computed: float, reason: str, note: str = "") -> Claim:
        gap = computed / formula - 1
        return Claim(
            claim,
            f"formula: {formula:.6e}{note}",
            f"{computed:.6e} ({gap:+.2%})",
            _verdict(abs(gap) < _FIRST_ORDER, f"the formula {reason}"),
        )

    ripple, linear = "leaves out the ripple of the speed", "is of first order in delta_t"
    carnot = ", with the Carnot factor 1 - T_top/T_bottom = delta_t/(1 + delta_t/2)"
    return [
        compared("The total load of highest efficiency", load, share * load, ripple),
        compared("The highest efficiency", efficiency, curve(share), linear, carnot),
    ]


def about_fold() -> Claim:
    stable, at_fold, saddle = locked_branch(System(), points=3)["multiplier"].values
    return Claim(
        "Locking ends in a saddle-node bifurcation",
        "thought to",
        f"a Floquet multiplier is {at_fold:.9f} at K_bd, where the stable orbit meets the saddle",
        _verdict(stable < 1 < saddle and abs(at_fold - 1) < _AT_FOLD),
    )


def about_beat(forward: float, beat: pd.DataFrame) -> Claim:
    """Near a homoclinic orbit the period grows as −ln(K_fd − K)/λ. The saddle repels at rate λ."""
    saddle = locked_orbits(System(coupling=forward)).saddle
    expected = saddle.period / np.log(abs(saddle.multipliers[0]))
    slope = np.polyfit(-np.log(beat["distance"]), beat["period"], 1)[0]
    return Claim(
        "Drifting ends in a homoclinic bifurcation",
        "thought to",
        f"the beat period grows logarithmically, by {slope:.0f} per unit of -ln(K_fd - K); "
        f"the saddle's multiplier predicts {expected:.0f}",
        _verdict(abs(slope / expected - 1) < _ASYMPTOTIC),
    )
