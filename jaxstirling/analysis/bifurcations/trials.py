"""The simulations behind the search for K_fd: where they look, how long they last, how they run.

A search is a generator, written for one system. It yields the `Trials` that it wants next, and is
sent their `Runs`. So the searches stay simple, and the solver still gets large batches.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...ensemble.backends.local import evaluate
from ...model.coupling import laplacian
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.starts import given, named_start
from ...model.state import State
from ...model.trig import TURN
from ...runtime.progress import report
from ...solve.averaging.regime import Regime
from ...solve.options import Options
from ..host import computed

Couplings: TypeAlias = Float[np.ndarray, " run"]
Found = TypeVar("Found")

# A driven pendulum is bistable only below a damping γ/√(2K) of 1.19. Beyond this one, nothing is
# run: drifting ends where locking begins, and is too slow to tell from creeping into lock.
_OVERDAMPED = 1.5
# In surveys of pairs, resonant motions ended below 2K = 0.31 ω², with ω the faster free speed.
# They were entered from speeds that differ by 0.15 ω to 0.75 ω, with the cranks opposed.
_HIGHEST_RESONANCE = 0.4
_SPEED_SPREADS = (0.15, 0.75)
_BEYOND_ESTIMATES = 4  # A scan runs from this factor below K_bd to this factor above any estimate.
# Weak resonances fall as exp(−π/2 × turns per swing), by Melnikov's method. At 8 turns they move
# the end of drifting by 1e-3, and so at this many by less than any bracket's width.
_TURNS_PER_SWING = 13
# A crank's speed swings by about ripple/speed over a turn. The fast start adds this many of those,
# so that it is fast enough whatever the angle.
_RIPPLES = 3
# Speeds must differ by this share of the damping to count as drifting. A run that is still creeping
# into lock when its budget ends has less.
_SLIPPING = 0.02

_STEPS_PER_TURN = 30  # The solver takes this many at the tightest tolerance that is used here.
# A short run fills at least one averaging window, and takes at most about a second.
_FEWEST_STEPS, _MOST_STEPS = 2**12, 2**19
_FEW_ENGINES = 16  # Up to this many engines, a search at full length takes seconds.
_SURVEY_RTOL = 1e-4  # This is enough to tell one motion from another.
STEP_ERROR = 100  # The time stepping moves the end of a motion by at most this many times rtol.
_MOST_SEARCHES = 16  # Only so many run at a time, since each may ask for thousands of trials.


class Trials(NamedTuple):
    """Simulations that a search asks for."""

    couplings: Couplings
    start: State  # of shape (engine, run), or (engine, 1) for all
    options: Options


class Runs(NamedTuple):
    """What became of some trials. The last axis is the run."""

    coupling: Couplings
    regime: Int[np.ndarray, " run"]
    drifts: Bool[np.ndarray, " run"]
    converged: Bool[np.ndarray, " run"]
    omega: Float[np.ndarray, "engine run"]
    state: State  # at the end

    def only(self, which: slice | np.ndarray | list[int]) -> "Runs":
        return jax.tree.map(lambda values: values[..., which], self)

    def by_coupling(self) -> "Runs":
        return self.only(np.argsort(self.coupling))

    @property
    def speed_ratio(self) -> Float[np.ndarray, " run"]:
        """The fastest mean speed over the slowest; negative if those engines turn opposite ways."""
        slowest, *_, fastest = np.take_along_axis(self.omega, np.argsort(abs(self.omega), 0), 0)
        return fastest / slowest


Search: TypeAlias = Generator[Trials, Runs, Found]


class Effort(NamedTuple):
    """How hard to look. It falls with the number of engines, so that the time stays in seconds."""

    scan: int  # the runs from the drifting start
    survey: int  # the runs from random starts
    motions: int  # how many are followed, apart from resonances
    trials: int  # the runs in one batch
    duration: int  # of a short run, in units of 1/γ; cranks that lock swing less by e in two
    patience: int  # the length of a long run, in short ones
    width: float  # the relative size of the last step in K

    @property
    def rtol(self) -> float:
        """The tolerance at which the time stepping moves an end by less than half of `width`."""
        return self.width / (2 * STEP_ERROR)

    def for_resonance(self) -> "Effort":
        """Less effort, since chaos blurs a strong resonance's end and makes its runs dear."""
        return self._replace(patience=min(self.patience, 12), width=max(self.width, 5e-4))

    @classmethod
    def of(cls, engines: int) -> "Effort":
        if engines == 2:
            # If 1 start in 2,000 leads to some motion, this survey finds it 98 times in 100.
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


def _scales_and_start(member: Batch) -> tuple[Scales, Array | float, State]:
    drifting_start = named_start(member, jnp.zeros(1, bool))
    return Scales.of(member), member.law_sizes().stiffness, drifting_start


class SearchPlan:
    """Where to look for one system's drifting motions, and from which starts.

    It takes a batch of one, the speeds of its engines when uncoupled, its K_bd and an estimate of
    its K_fd. The last two may be NaN.

    Attributes:
        bottom, top: The range of couplings.
        fast_start: A start from which the engines slow down onto the plain drifting motion.
        rough, short, long: Options for telling motions apart, placing them, and confirming them.
    """

    def __init__(
        self, member: Batch, free: Float[np.ndarray, " engine"], backward: float, estimate: float
    ) -> None:
        self.engines, self.backward, self.effort = len(free), backward, Effort.of(len(free))
        self._free, self._fastest, self._random = free, abs(free).max(), np.random.default_rng(0)
        scales, stiffness, self.drifting_start = computed(_scales_and_start, member)
        self.damping = scales.damping.item()
        swing = scales.ripple / np.maximum(self._fastest, scales.libration)
        boost = np.sign(free) * (np.ptp(free) / 2 + _RIPPLES * swing)
        fast = free + np.where(abs(free) == self._fastest, boost, 0)
        self.fast_start = State(self.drifting_start.theta, fast[:, None])

        # Engine i swings against the others at about the frequency √(2K · stiffness_i).
        self._stiffness = abs(laplacian(member.network, self.engines).diagonal()) * stiffness
        underdamped = (self.damping / _OVERDAMPED) ** 2 / (2 * self._stiffness.max())
        self.bottom = np.fmax(backward / _BEYOND_ESTIMATES, underdamped)
        self._resonances = _HIGHEST_RESONANCE * self._fastest**2 / (2 * self._stiffness.min())
        self.top = np.fmax(self._resonances, _BEYOND_ESTIMATES * np.fmax(backward, estimate))

        needed = _STEPS_PER_TURN * self.effort.duration / self.damping * self._fastest / TURN
        # Rounding up to a power of two lets similar systems share their batches.
        steps = int(np.clip(2 ** np.ceil(np.log2(needed)), _FEWEST_STEPS, _MOST_STEPS))
        self.rough, self.short = Options(_SURVEY_RTOL, steps), Options(self.effort.rtol, steps)
        self.long = self.long_runs(self.effort)

    def long_runs(self, effort: Effort) -> Options:
        return Options(effort.rtol, effort.patience * self.short.max_steps)

    def too_fast_to_resonate(self, coupling: float) -> bool:
        """Whether a pair turns too fast for any resonance with its swinging at this coupling."""
        swinging = np.sqrt(2 * coupling * self._stiffness)
        return self.engines == 2 and bool((abs(self._free) > _TURNS_PER_SWING * swinging).all())

    def scan(self, start: State, count: int) -> Trials:
        """One start at every scale of K."""
        return Trials(np.geomspace(self.bottom, self.top, count), start, self.short)

    def survey(self) -> Trials:
        """Random starts at the couplings where resonances lie."""
        highest = max(self._resonances, self.bottom)
        return self._from_random_starts(np.linspace(self.bottom, highest, self.effort.survey))

    def survey_above(self, end: float, factor: float) -> Trials:
        """Random starts from a coupling up to a multiple of it, most of them close to it."""
        shares = np.linspace(0, 1, self.effort.survey + 1)[1:]
        return self._from_random_starts(end * factor ** (shares**2))

    def _from_random_starts(self, couplings: Couplings) -> Trials:
        """The cranks are spread evenly in random order. Each call draws new starts."""
        count, engines, random = len(couplings), self.engines, self._random
        even = np.tile(TURN * np.arange(engines)[:, None] / engines, count)
        theta = random.permuted(even, axis=0) + random.uniform(0, TURN, count)
        # An engine that is faster when uncoupled also begins faster.
        rank = np.argsort(np.argsort(self._free))[:, None] / (engines - 1) - 0.5
        omega = self._free.mean() + self._fastest * rank * random.uniform(*_SPEED_SPREADS, count)
        return Trials(couplings, State(theta, omega), self.rough)


def joined(parts: Iterable[PyTree]) -> PyTree:
    """Trees of arrays, end to end along their last axis."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


def for_each(state: State, couplings: Couplings) -> State:
    """A start with one column per run."""
    return jax.tree.map(lambda x: np.broadcast_to(x, (len(x), len(couplings))), state)


def side_by_side(
    batch: Batch, search: Callable[[SearchPlan], Search[Found]], plans: dict[int, SearchPlan]
) -> dict[int, Found]:
    """What a search finds under each plan. The keys are the members' places in the batch."""
    searches = {member: search(plan) for member, plan in plans.items()}
    unbegun, found, runs_done = list(plans), {}, 0
    answers: dict[int, Runs | None] = {}
    while answers or unbegun:
        while unbegun and len(answers) < _MOST_SEARCHES:
            answers[unbegun.pop()] = None
        wanted: dict[Options, dict[int, Trials]] = defaultdict(dict)
        for member, runs in answers.items():
            try:
                trials = next(searches[member]) if runs is None else searches[member].send(runs)
                wanted[trials.options][member] = trials
            except StopIteration as end:
                found[member] = end.value
        answers = {}
        for options, group in wanted.items():
            so_far = f"{len(found)} of {len(plans)} found, {runs_done:,} runs"
            report(doing=f"finding where drifting ends ({so_far})")
            answers |= _run(batch, plans, group, options)
            runs_done += sum(len(trials.couplings) for trials in group.values())
    return found


def _run(
    batch: Batch, plans: dict[int, SearchPlan], group: dict[int, Trials], options: Options
) -> dict[int, Runs]:
    """Run the trials of several members as one batch."""
    owners = np.repeat(list(group), [len(trials.couplings) for trials in group.values()])
    couplings = joined(trials.couplings for trials in group.values())
    start = joined(for_each(trials.start, trials.couplings) for trials in group.values())
    members = batch.map(lambda leaf: leaf[..., owners]).replace(coupling=couplings[None])
    columns = evaluate(members, given(start), options)
    regime, omega = columns["regime"], columns["omega"]
    damping = np.array([plans[owner].damping for owner in owners])
    drifts = (regime == Regime.DRIFTING) & (np.ptp(omega, axis=0) > _SLIPPING * damping)
    final = State(columns["final_theta"], columns["final_omega"])
    runs = Runs(couplings, regime, drifts, columns["converged"], omega, final)
    return {member: runs.only(owners == member) for member in group}
