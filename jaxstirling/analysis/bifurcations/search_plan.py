"""Where to look for one member's drifting motions, from which starts, and how to know one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...model.state import State
from ...model.trig import TURN
from ...solve.averaging.regime import Regime
from ...solve.options import Options
from .trials import Runs, Search, Trials

# A driven pendulum is bistable only below a damping γ/√(2K) of 1.19. Beyond this one, nothing is
# run: drifting ends where locking begins, and is too slow to tell from creeping into lock.
_OVERDAMPED = 1.5
# In surveys of pairs, resonant motions ended below 2K = 0.31 ω², with ω the faster free speed.
# They were entered from speeds that differ by 0.15 ω to 0.75 ω, with the cranks opposed.
_HIGHEST_RESONANCE = 0.4
_SPEED_SPREADS = (0.15, 0.75)
_BEYOND_ESTIMATES = 4  # the scan runs from this factor below K_bd to this one above any estimate
_STEPS_PER_TURN = 30  # of the solver at the tightest tolerance used here
_FEWEST_STEPS, _MOST_STEPS = 2**12, 2**19  # of a short run: a whole window, and about a second
# Weak resonances fall as exp(−π/2 × turns per swing), by Melnikov's method. At 8 turns they move
# the end of drifting by 1e-3, and so at this many by less than any bracket's width.
_TURNS_PER_SWING = 13
_FEW_ENGINES = 16  # up to here a search at full length takes seconds
_SURVEY_RTOL = 1e-4  # enough to tell one motion from another
_SLIPPING = 0.02  # the least spread of speeds that counts as drifting, in units of the damping
COARSE = 3e-3  # the relative width to which short runs place an end; transients blur it by that
STEP_ERROR = 100  # times rtol: how far, at most, the time stepping moves the end of a motion


class Effort(NamedTuple):
    """How hard to look. It falls with the number of engines, so that the time stays in seconds."""

    scan: int  # runs from the drifting start
    survey: int  # runs from random starts
    motions: int  # that are followed, apart from resonant ones
    trials: int  # in a round
    duration: int  # of a short run, in damping times; a capture's swinging falls by e in two
    patience: int  # a long run's length in short ones
    width: float  # of the final step, relative

    @property
    def rtol(self) -> float:
        """The tolerance at which the time stepping moves an end by less than half of `width`."""
        return self.width / (2 * STEP_ERROR)

    def for_resonance(self) -> "Effort":
        """A strong resonance's end is blurred by more than this, and its runs are dear."""
        return self._replace(patience=min(self.patience, 12), width=max(self.width, 5e-4))

    @classmethod
    def of(cls, engines: int) -> "Effort":
        if engines == 2:
            # The survey finds a motion that takes 1 in 2,000 of its runs 98 times in 100.
            return cls(
                scan=256, survey=8192, motions=4, trials=32, duration=80, patience=48, width=2e-5
            )
        # Chaos is the rule among more engines, and leaves no sharp end to resolve.
        few = engines <= _FEW_ENGINES
        return cls(
            scan=max(512 // engines, 16),
            survey=max(8192 // engines**2, 8),
            motions=max(12 // engines, 1),
            trials=32 if few else 16,
            duration=80 if few else 40,
            patience=max(64 // engines, 4),
            width=min(2e-4 * engines, 1e-2),
        )


class Premises(NamedTuple):
    """What the search knows of one member beforehand."""

    free_speeds: Float[np.ndarray, " engine"]
    degrees: Float[np.ndarray, " engine"]  # Σ_j |A_ij|, times the coupling law's steepest slope
    damping: float
    backward: float  # K_bd, or NaN
    estimate: float  # of K_fd, or NaN
    drifting_start: State  # of shape (engine, 1)
    fast_start: State  # from which the engines slow down onto the plain drifting motion


class SearchPlan:
    """The range of couplings from `bottom` to `top`, and the runs' options.

    Attributes:
        rough, short, long: For telling motions apart, for placing them, and for confirming them.
    """

    def __init__(self, known: Premises) -> None:
        self.known, self.effort = known, Effort.of(len(known.free_speeds))
        self._fastest, self._random = abs(known.free_speeds).max(), np.random.default_rng(0)
        underdamped = (known.damping / _OVERDAMPED) ** 2 / (2 * known.degrees.max())
        self.bottom = np.fmax(known.backward / _BEYOND_ESTIMATES, underdamped)
        self._resonances = _HIGHEST_RESONANCE * self._fastest**2 / (2 * known.degrees.min())
        expected = _BEYOND_ESTIMATES * np.fmax(known.backward, known.estimate)
        self.top = np.fmax(self._resonances, expected)

        needed = _STEPS_PER_TURN * self.effort.duration / known.damping * self._fastest / TURN
        # A power of two lets like members share their batches.
        steps = int(np.clip(2 ** np.ceil(np.log2(needed)), _FEWEST_STEPS, _MOST_STEPS))
        self.rough, self.short = Options(_SURVEY_RTOL, steps), Options(self.effort.rtol, steps)
        self.long = self.long_runs(self.effort)

    def long_runs(self, effort: Effort) -> Options:
        return Options(effort.rtol, effort.patience * self.short.max_steps)

    def averages_out(self, coupling: float) -> bool:
        """Whether a pair turns too fast for any resonance with its swinging at this coupling."""
        speeds, swinging = abs(self.known.free_speeds), np.sqrt(2 * coupling * self.known.degrees)
        return len(speeds) == 2 and bool((speeds > _TURNS_PER_SWING * swinging).all())

    def scan(self) -> Trials:
        """The drifting start at every scale of K."""
        couplings = np.geomspace(self.bottom, self.top, self.effort.scan)
        return Trials(couplings, self.known.drifting_start, self.short)

    def fast_scan(self) -> Trials:
        """The fast start at every scale of K."""
        couplings = np.geomspace(self.bottom, self.top, self.effort.trials)
        return Trials(couplings, self.known.fast_start, self.short)

    def survey(self) -> Trials:
        """Random starts where resonances lie."""
        even = np.linspace(self.bottom, max(self._resonances, self.bottom), self.effort.survey)
        return Trials(even, self._drawn(len(even)), self.rough)

    def survey_above(self, end: float, factor: float) -> Trials:
        """Random starts from a coupling up to a multiple of it, the most of them close to it."""
        count = self.effort.survey
        couplings = end * factor ** (np.linspace(0, 1, count + 1)[1:] ** 2)
        return Trials(couplings, self._drawn(count), self.rough)

    def _drawn(self, count: int) -> State:
        """Starts with the cranks spread evenly, and new ones at each call."""
        free, random = self.known.free_speeds, self._random
        even = np.tile(TURN * np.arange(len(free))[:, None] / len(free), count)
        theta = random.permuted(even, axis=0) + random.uniform(0, TURN, count)
        # The engines that are the faster when uncoupled begin the faster.
        rank = np.argsort(np.argsort(free))[:, None] / (len(free) - 1) - 0.5
        omega = free.mean() + self._fastest * rank * random.uniform(*_SPEED_SPREADS, count)
        return State(theta, omega)

    def drifts(self, runs: Runs) -> Bool[np.ndarray, " run"]:
        # A run that is still creeping into lock when its budget ends is not drifting.
        slipping = np.ptp(runs.omega, axis=0) > _SLIPPING * self.known.damping
        return (runs.regime == Regime.DRIFTING) & slipping

    def lasting(self, runs: Runs) -> Search[Runs]:
        """The runs that still drift when they end, by rising coupling."""
        runs = runs.only(self.drifts(runs))
        lasts = runs.converged.copy()
        if not lasts.all():
            # One that locked late in its run has means that still differ.
            doubtful = runs.only(~lasts)
            lasts[~lasts] = self.drifts(
                (yield Trials(doubtful.coupling, doubtful.state, self.short))
            )
        runs = runs.only(lasts)
        return runs.only(np.argsort(runs.coupling))
