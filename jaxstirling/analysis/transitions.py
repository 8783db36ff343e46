"""The couplings at which locking and drifting end."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..ensemble import dataset
from ..ensemble.chunks import evaluate, part
from ..ensemble.family import family_of
from ..ensemble.grid import Grid, require_room
from ..ensemble.kernel import Columns, Settings
from ..ensemble.sweep import checked_settings
from ..model.checks import InputError
from ..model.dynamics import Batch, Scales
from ..model.network import pair_weight
from ..model.pendulum import pendulum_estimates
from ..model.starts import given, running_start
from ..model.system import State
from ..solve.verdict import Regime
from .brackets import first_no, narrow
from .orbits import alike, fold

if TYPE_CHECKING:
    import xarray as xr

_WIDTH = 2e-5  # of the bracket on K_fd, relative
_MARGIN = 1e-5  # added to each end, for the error of time stepping
_LONG_RUN = 1_500_000  # steps
_JUST_ABOVE = 1 + 5e-5  # K_bd
# A driven pendulum is bistable only below a damping γ/√(2K) of 1.19.
_OVERDAMPED = 1.5


def transitions(system: Any, **parameters: Any) -> "xr.Dataset":
    """K_bd, below which a pair cannot stay locked, and K_fd, above which it cannot drift.

    K_bd is the fold of the locked orbits. K_fd is bracketed by runs that begin faster than the
    drifting motion, and count as drifting only if that lasts.

    Args:
        system: A `System` or `Rig` of two engines. Its own coupling is not used.
        **parameters: Any but `coupling`, as for `sweep`.

    Returns:
        A dataset with `backward` (K_bd) and `forward` (K_fd); for each a bracket, as `_lower`
        and `_upper`, and the driven pendulum's `_estimate`; and a `status`:

        - "bistable": both motions exist between the two.
        - "no_hysteresis": the two coincide.
        - "always_locked": the engines have one speed uncoupled, and both are 0.
        - "stalls": an engine stalls, uncoupled or where drifting ends. What does not exist is NaN.
        - "unresolved": the engines turn, but a transition was not found and is NaN.

    >>> found = js.transitions(js.System())
    >>> print(f"{found.backward:.6e} {found.forward:.3e} {found.status.item()}")
    5.973445e-06 4.152e-05 bistable
    """
    settings, family = checked_settings(1e-7), family_of(system)
    family.require_pair("transitions")
    if "coupling" in parameters:
        raise InputError("transitions finds the coupling, so it takes no value of it")
    grid = Grid(family, parameters, "drifting")
    require_room(64 * grid.size)
    batch, _, units = grid.everyone()
    batch = batch._replace(coupling=np.zeros_like(batch.coupling))
    start = given(jax.device_get(running_start(batch)))
    free = evaluate(batch, start, settings)
    turning, same = free["regime"] < Regime.STALLED, alike(batch)

    backward, error = np.full((2, grid.size), np.nan)
    backward[same & turning] = error[same & turning] = 0
    for member in np.flatnonzero(~same & (free["regime"] != Regime.FAILED)):
        point = fold(part(batch, start, [member])[0])
        if np.isfinite(point.error):
            backward[member], error[member] = point.coupling, 1e-9 + 10 * point.error

    estimates = jax.device_get(jax.jit(pendulum_estimates)(batch))
    trials = _Trials(batch, free["omega"], settings)
    forward, lower, upper, ends_stalled = _end_of_drifting(
        trials, turning & ~same, backward, estimates[1]
    )
    forward[same & turning] = lower[same & turning] = upper[same & turning] = 0
    status = np.select(
        [
            free["regime"] == Regime.FAILED,
            ~turning | ends_stalled,
            same,
            np.isnan(forward + backward),
            forward <= backward,
        ],
        ["unresolved", "stalls", "always_locked", "unresolved", "no_hysteresis"],
        "bistable",
    )
    couplings = {
        "backward": (backward, "K_bd, the end of locking"),
        "backward_lower": (backward * (1 - error), "lower bound of K_bd"),
        "backward_upper": (backward * (1 + error), "upper bound of K_bd"),
        "forward": (forward, "K_fd, the end of drifting"),
        "forward_lower": (lower * (1 - _MARGIN), "lower bound of K_fd"),
        "forward_upper": (upper * (1 + _MARGIN), "upper bound of K_fd"),
        "backward_estimate": (estimates[0], "K_bd of the driven pendulum"),
        "forward_estimate": (estimates[1], "K_fd of the driven pendulum"),
    }
    found = {
        name: ((x * units.torque).reshape(grid.shape), about, "torque")
        for name, (x, about) in couplings.items()
    }
    found["status"] = (status.reshape(grid.shape).astype(object), "kind of transition", "")
    return dataset.assemble(
        "transitions",
        dataset.described_variables(found, tuple(grid.sizes), family),
        dataset.coordinates(grid, without=("coupling",)),
        family,
        {"rtol": settings.rtol},
    )


class _Trials:
    """Runs that begin on top of the coupling's potential, with the faster engine faster still.

    From there a pair slows down onto its drifting motion, if there is one.
    """

    def __init__(self, batch: Batch, omega: np.ndarray, settings: Settings) -> None:
        self.batch, self.settings = batch, settings
        self.scales, self.slip = jax.device_get(jax.jit(Scales.of)(batch)), np.ptp(omega, axis=0)
        fastest = abs(omega).max(0)
        boost = self.slip / 2 + 3 * self.scales.ripple / np.maximum(fastest, self.scales.rocking)
        omega = np.where(abs(omega) == fastest, omega + np.sign(omega) * boost, omega)
        self.start = given(State(np.array([[np.pi], [0.0]]), omega))

    def run(self, members: np.ndarray, couplings: np.ndarray, max_steps: int = 0) -> Columns:
        batch, start = part(self.batch, self.start, members)
        settings = dataclasses.replace(self.settings, max_steps=max_steps)
        columns = evaluate(batch._replace(coupling=couplings[None]), start, settings)
        # A run that is still creeping into lock when its budget ends is not drifting.
        slipping = np.ptp(columns["omega"], axis=0) > 0.02 * self.slip[members]
        return columns | {"drifts": (columns["regime"] == Regime.DRIFTING) & slipping}

    def drifts(self, members: np.ndarray, couplings: np.ndarray, max_steps: int = 0) -> np.ndarray:
        return self.run(members, couplings, max_steps)["drifts"]


def _end_of_drifting(
    trials: _Trials, wanted: np.ndarray, backward: np.ndarray, estimate: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """K_fd, its lower and upper bound, and whether drifting ends in a stall."""
    stiffness = 2 * backward * pair_weight(trials.batch.network)
    overdamped = wanted & (trials.scales.damping**2 > _OVERDAMPED**2 * stiffness)
    lower, upper = _ladder(trials, np.flatnonzero(wanted & ~overdamped), backward, estimate)
    ended = np.flatnonzero(np.isfinite(upper))
    stalls = np.zeros_like(wanted)
    if len(ended):
        stalls[ended] = trials.run(ended, upper[ended])["regime"] == Regime.STALLED
    # A pair that does not drift just above K_bd has no hysteresis, unless it stalled before.
    coincide = overdamped | ((lower == 0) & np.isfinite(backward) & ~stalls)
    lower, upper = narrow(trials.drifts, np.where(coincide, np.nan, lower), upper, _WIDTH)
    last = lower.copy()
    if len(found := np.flatnonzero(np.isfinite(lower + upper))):
        lower[found], last[found], upper[found] = _through_chaos(
            trials, found, lower[found], upper[found]
        )
        last, upper = narrow(
            functools.partial(trials.drifts, max_steps=_LONG_RUN), last, upper, 3 * _WIDTH
        )
        stalls[found] = trials.run(found, upper[found], _LONG_RUN)["regime"] == Regime.STALLED
    bracket = np.where(
        coincide, np.outer([1, 1, _JUST_ABOVE], backward), [(last + upper) / 2, lower, upper]
    )
    return bracket[0], bracket[1], bracket[2], stalls


def _ladder(
    trials: _Trials, members: np.ndarray, backward: np.ndarray, estimate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A first bracket, from couplings that rise from just above K_bd."""
    lower, upper = np.full((2, len(backward)), np.nan)
    bottom = np.where(np.isnan(backward), 1e-2 * estimate, _JUST_ABOVE * backward)
    for height in (2, 50):
        if len(members):
            rungs = np.geomspace(
                bottom[members], height * np.maximum(estimate, bottom)[members], 16, axis=1
            )
            place, rows = first_no(trials.drifts, members, rungs), np.arange(len(members))
            ended = place < rungs.shape[1]
            rungs = np.pad(rungs, ((0, 0), (1, 1)))
            lower[members[ended]], upper[members[ended]] = (
                rungs[rows, place][ended],
                rungs[rows, place + 1][ended],
            )
            members = members[~ended]
    return lower, upper


def _through_chaos(
    trials: _Trials, members: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Look below a bracket with much longer runs.

    The turning of the cranks shakes the separatrix. So close to K_fd drifting is chaotic, and
    just above it a pair can slip thousands of times before it locks. Returns the highest
    coupling whose drifting is regular, the last that drifts at all, and the first that does not.
    """
    below = np.geomspace(0.3, _WIDTH, max(32 // len(members), 10))
    couplings = np.column_stack([0 * lower, np.outer(upper, 1 - below), lower, upper])
    couplings.sort(axis=1)
    inner = couplings[:, 1:-1]
    columns = trials.run(np.repeat(members, inner.shape[1]), inner.ravel(), _LONG_RUN)
    ends: Any = {"pad_width": ((0, 0), (1, 1)), "constant_values": (True, False)}
    drifts, regular = (
        np.pad(columns[name].reshape(inner.shape), **ends) for name in ("drifts", "converged")
    )
    first, rows = drifts.argmin(1), np.arange(len(members))
    safe = np.where(regular & (np.arange(couplings.shape[1]) < first[:, None]), couplings, 0).max(1)
    return safe, couplings[rows, first - 1], couplings[rows, first]
