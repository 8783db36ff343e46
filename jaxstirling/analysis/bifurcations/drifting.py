"""Bracket K_fd, the coupling above which the engines cannot drift.

Drifting does not end once and for all. In the *plain* motion the cranks slip past each other as a
driven pendulum does. In a *resonance* the speeds keep a ratio p:q of small whole numbers, and draw
on the ripple of the gas's torque. A resonance can outlast the plain motion, or come back at several
times its last coupling, and which start finds it is a matter of chance. So there are five stages:

1. Scan the coupling from the drifting start, and survey it from random starts.
2. For a pair, find where the plain motion ends. That takes long runs: just above its end a chaotic
   transient can slip thousands of times before it locks.
3. Follow the other motions upward in K, with each run starting where an earlier one ended.
4. Survey the couplings just above the highest end again, until that finds nothing more.
5. Find where the drifting start first fails to drift, which gives the lower bound.

`trials.py` says where each stage looks, and runs the simulations that these generators yield.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ...model.state import State
from ...solve.averaging.regime import Regime
from ...solve.options import Options
from .trials import STEP_ERROR, Couplings, Runs, Search, SearchPlan, Trials, for_each, joined

Ratios: TypeAlias = Float[np.ndarray, "*run"] | float

# Ratios p:q count as resonances up to this p. Higher ones hardly move K_fd.
_MOST_TURNS = 10
# Up to this p a resonance is strong. In surveys, no other outlasted the plain motion by over 1%.
_STRONG_TURNS = 5
_SAME_RATIO = 1e-4  # This is a hundredth of the least gap between two such ratios.
_DIGITS = 2  # This many decimals of a ratio tell the resonances apart.

# The following widths and factors are relative to K.
_COARSE = 3e-3  # Short runs place an end no better than this, because transients blur it.
_JUST_ABOVE = 1 + 5e-5  # Drifting that ends within this factor of K_bd ends at K_bd.
# A strong resonance, or a motion of many engines, ends in chaos with regular windows beyond it.
# Searches from other starts end within half of this margin.
_WINDOWS = 0.01
# Weak resonances, such as 16:15, leave slivers of drifting up to about 1% beyond the plain motion.
# Within this factor they raise the upper bound, and K_fd stays the plain motion's end.
_SLIVERS = 1.02
# Coarse steps can throw a resonant motion off some per cent below its end. So every motion that
# comes within this factor of the highest one is followed again in fine steps.
_CLOSE = 1.15
_DEEPEST_PROBE = 0.3  # The chaotic layer below a start's first failure is thinner than this.
_FIRST_SPAN, _WIDEST_SPAN = 0.1, 0.5  # One batch of runs follows a motion upward by so much.

# A sudden rise of K can throw a motion off that a slow one would not. So its end may lie this many
# steps above the last success.
_OVERLAP = 4
_MOST_BATCHES = 60  # A motion that outlasts this many batches has no end. A dozen is usual.
_MOST_SURVEYS = 3  # Stage 4 rarely needs more than two surveys.


class Ending(NamedTuple):
    """Where drifting ends. What was not found is NaN."""

    coupling: float = np.nan
    lower: float = np.nan  # up to here the drifting start drifts
    upper: float = np.nan  # from here on no start does
    from_start: float = np.nan  # from here on the drifting start does not
    speed_ratio: float = np.nan  # of the fastest engine to the slowest, in the motion that ends
    resonant: bool = False
    stalls: bool = False


class _Motion(NamedTuple):
    """One drifting motion, as far up in K as it goes."""

    path: Runs  # by rising coupling
    step: float  # the relative step in K that ended it; NaN if it never ends
    stalls: bool  # whether an engine stalled after that step

    @property
    def end(self) -> float:
        return self.path.coupling[-1]

    @property
    def speed_ratio(self) -> float:
        # A motion's last moments are often chaotic, and blur its ratio.
        regular, ratios = self.path.converged, self.path.speed_ratio
        return ratios[regular][-1] if regular.any() else ratios[-1]

    @property
    def ends_sharply(self) -> bool:
        """Whether it is of a kind whose end can be placed to many digits."""
        return len(self.path.omega) == 2 and not _is_resonant(self.speed_ratio, _STRONG_TURNS)


def end_of_drifting(plan: SearchPlan) -> Search[Ending]:
    """The five stages, for one system."""
    if plan.bottom >= plan.top:
        return _at_unlocking(plan.backward, plan.backward)
    scan = yield plan.scan(plan.drifting_start, plan.effort.scan)
    fast = yield plan.scan(plan.fast_start, plan.effort.trials)
    survey = yield plan.survey()
    runs = joined([scan, fast, survey])
    drifting, plain = runs.only(runs.drifts), None
    # Placing the plain motion's end is dear, and of no use where a resonance lies far beyond it.
    failure = fast.coupling[~fast.drifts].min(initial=np.inf)
    if (
        plan.engines == 2
        and not (_strongly_resonant(drifting) & (drifting.coupling > failure)).any()
    ):
        plain = yield from _plain_motion(plan, fast)
    last = yield from _last_of_all(plan, plain, drifting)
    if last is None and fast.regime[0] == Regime.STALLED:
        return Ending(stalls=True)
    if last is not None and np.isnan(last.step):
        return Ending()
    if last is None or (last.end <= _JUST_ABOVE * plan.backward and not last.stalls):
        lower = plan.backward
        if plan.engines > 2 and plan.backward > plan.bottom:
            # A ring may lock below K_bd, on an orbit whose cranks wind round it.
            lower, _ = yield from _bounds_of_drifting_start(plan, scan, plan.backward)
        return _at_unlocking(plan.backward, lower)

    strong, margin = _is_resonant(last.speed_ratio, _STRONG_TURNS), STEP_ERROR * plan.effort.rtol
    upper = last.end * (1 + 2 * last.step + margin + (0 if last.ends_sharply else _WINDOWS))
    main = plain if plain and not strong and last.end < _SLIVERS * plain.end else last
    lower, from_start = yield from _bounds_of_drifting_start(plan, scan, main.end * (1 + main.step))
    return Ending(
        coupling=main.end * (1 + main.step / 2),
        lower=min(lower, main.end) * (1 - margin),
        upper=upper,
        from_start=min(from_start, upper),
        speed_ratio=main.speed_ratio,
        resonant=bool(strong or (main is not plain and _is_resonant(main.speed_ratio))),
        stalls=main.stalls,
    )


def _at_unlocking(backward: float, lower: float) -> Ending:
    """Without hysteresis, drifting ends at K_bd."""
    return Ending(backward, lower, _JUST_ABOVE * backward, _JUST_ABOVE * backward)


def _is_resonant(ratio: Ratios, most_turns: int = _MOST_TURNS) -> Bool[np.ndarray, "*run"]:
    """Whether a ratio is p:q, other than 1:1, with p no larger than `most_turns`."""
    p = np.arange(1, most_turns + 1)
    q = np.multiply.outer(1 / ratio, p)
    return ((abs(q - q.round()) < _SAME_RATIO * p) & (q.round() != p) & (q.round() != 0)).any(-1)


def _strongly_resonant(runs: Runs) -> Bool[np.ndarray, " run"]:
    return runs.converged & _is_resonant(runs.speed_ratio, _STRONG_TURNS)


class _OneStart:
    """Stages 2 and 5: the runs from one start, below a `limit` at which it is known not to drift.

    Its outcome need not be monotone in K, so there is a first failure and a last success.
    """

    def __init__(self, plan: SearchPlan, start: State, runs: Runs, limit: float) -> None:
        self.plan, self.start, self.limit = plan, start, limit
        self.runs = runs.only(runs.coupling < limit).by_coupling()

    def brackets(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The step in K that leads to the first failure, and the one after the last success."""
        couplings = np.r_[0, self.runs.coupling, self.limit]
        drifts = np.r_[True, self.runs.drifts, False]
        first, last = drifts.argmin(), np.flatnonzero(drifts)[-1]
        return (couplings[first - 1], couplings[first]), (couplings[last], couplings[last + 1])

    def narrow(self, width: float, options: Options, both: bool = False) -> Search[None]:
        """Close in on the first failure or, for `both`, on the last success too."""
        effort = self.plan.effort
        while inside := [
            np.linspace(low, high, effort.trials // 2 + 2)[1:-1]
            for low, high in set(self.brackets()[: 2 if both else 1])
            if low > 0 and high > low * (1 + max(width, effort.width))
        ]:
            yield from self._add(np.sort(joined(inside)), options)

    def probe(self) -> Search[Runs]:
        """Replace the short runs that may have been transients by long ones below the failure."""
        ((_, failure), _), effort = self.brackets(), self.plan.effort
        self.runs = self.runs.only(self.runs.converged | ~self.runs.drifts)
        depths = np.geomspace(_DEEPEST_PROBE, effort.width, effort.trials // 2)
        return (yield from self._add(failure * (1 - depths), self.plan.long))

    def _add(self, couplings: Couplings, options: Options) -> Search[Runs]:
        runs = yield Trials(couplings, self.start, options)
        self.runs = joined([self.runs, runs]).by_coupling()
        return runs


def _plain_motion(plan: SearchPlan, scan: Runs) -> Search[_Motion | None]:
    """Stage 2: the plain motion ends where the fast start first fails, if that is in its scan."""
    if scan.drifts.all() or not scan.drifts[0]:
        return None
    fast = _OneStart(plan, plan.fast_start, scan, np.inf)
    yield from fast.narrow(_COARSE, plan.short)
    yield from fast.probe()
    yield from fast.narrow(0, plan.long)
    ((end, failure), _), runs = fast.brackets(), fast.runs
    if end == 0:
        return None
    stalls = bool((runs.regime[runs.coupling == failure] == Regime.STALLED).any())
    return _Motion(runs.only(runs.coupling < failure), failure / end - 1, stalls)


def _bounds_of_drifting_start(
    plan: SearchPlan, scan: Runs, limit: float
) -> Search[tuple[float, float]]:
    """Stage 5: the K up to which the drifting start drifts, and from which it no longer does."""
    start = _OneStart(plan, plan.drifting_start, scan, limit)
    yield from start.narrow(_COARSE, plan.short, both=True)
    _, (_, from_start) = start.brackets()
    probes = yield from start.probe()
    (lower, _), _ = start.brackets()
    # Only a regular motion is sure not to be a transient. If all are chaotic, the long runs decide.
    regular = probes.converged & (probes.coupling <= lower)
    return (probes.coupling[regular].max() if regular.any() else lower), from_start


def _last_of_all(plan: SearchPlan, plain: _Motion | None, runs: Runs) -> Search[_Motion | None]:
    """Stages 3 and 4: the motion that goes on to the highest coupling, which may be `plain`."""

    def beyond(runs: Runs, motion: _Motion) -> Bool[np.ndarray, " run"]:
        # Just above a motion's end, a run that has not converged is most likely its transient.
        return runs.coupling > motion.end * np.where(runs.converged, 1, 1 + _WINDOWS)

    others = runs.only(_strongly_resonant(runs) | beyond(runs, plain)) if plain else runs
    other = yield from _last_among(plan, others)
    last = other if plain is None or (other and other.end > plain.end) else plain
    for _ in range(_MOST_SURVEYS):
        if last is None or np.isnan(last.step) or plan.too_fast_to_resonate(last.end):
            break
        above = yield plan.survey_above(last.end, _SLIVERS if last.ends_sharply else _CLOSE)
        other = yield from _last_among(plan, above.only(beyond(above, last)))
        if other is None:
            break
        last = other
    return last


def _last_among(plan: SearchPlan, runs: Runs) -> Search[_Motion | None]:
    """Of the motions on which some runs drift, the one that goes on to the highest coupling.

    They are followed coarsely with short runs. The highest of those that last through a long run
    are then followed finely.
    """
    drifting, effort = runs.only(runs.drifts), plan.effort
    if not len(drifting.coupling):
        return None
    starts, rough, width = _leading(drifting, effort.motions), [], max(_COARSE, effort.width)
    for start in starts:
        rough.append((yield from _follow(plan, start, _FIRST_SPAN, width, plan.rough)))
    highest = max(rough, key=lambda motion: motion.end)
    tops = joined([*starts, *(motion.path.only([-1]) for motion in rough)])
    lasting = yield from _lasting(plan, (yield Trials(tops.coupling, tops.state, plan.long)))
    if highest.end not in lasting.coupling:
        # Transients crowd the top of the list, so others are drawn from ever further down.
        ranks = np.geomspace(1, len(drifting.coupling), effort.trials // 2).round() - 1
        lower = drifting.only(np.argsort(-drifting.coupling)[np.unique(ranks.astype(int))])
        more = yield from _lasting(plan, (yield Trials(lower.coupling, lower.state, plan.long)))
        lasting = joined([lasting, more]).by_coupling()
    elif width == effort.width:
        return highest
    if not len(lasting.coupling):
        return None
    fine = []
    for start in _leading(lasting.only(_CLOSE * lasting.coupling > lasting.coupling[-1]), 1):
        own = effort.for_resonance() if _is_resonant(start.speed_ratio, _STRONG_TURNS) else effort
        fine.append((yield from _follow(plan, start, _COARSE, own.width, plan.long_runs(own))))
    return max(fine, key=lambda motion: motion.end)


def _leading(runs: Runs, count: int) -> list[Runs]:
    """The run at the highest coupling of each of `count` motions, and of every strong resonance."""

    def highest_of_each_ratio(runs: Runs) -> Runs:
        runs = runs.only(np.argsort(-runs.coupling))
        _, firsts = np.unique(runs.speed_ratio.round(_DIGITS), return_index=True)
        return runs.only(np.sort(firsts))

    regular = highest_of_each_ratio(runs.only(runs.converged))
    resonant = regular.only(_strongly_resonant(regular))
    chosen = joined([highest_of_each_ratio(runs).only(slice(count)), resonant])
    _, once = np.unique(chosen.coupling, return_index=True)
    return [chosen.only([place]) for place in once]


def _follow(
    plan: SearchPlan, path: Runs, span: float, width: float, options: Options
) -> Search[_Motion]:
    """Raise K for as long as the engines drift, in steps that shrink to `width` near the end."""
    count = plan.effort.trials // 2
    for _ in range(_MOST_BATCHES):
        step, last = max(span / count, width), path.only([-1])
        couplings = last.coupling * (1 + step * np.arange(1, count + 1))
        starts = (for_each(each, couplings) for each in (last.state, plan.fast_start))
        runs = yield Trials(np.tile(couplings, 2), joined(starts), options)
        path = joined([path, (yield from _lasting(plan, runs))])
        beyond = couplings > path.coupling[-1]
        if beyond.sum() < _OVERLAP:
            span = min(_OVERLAP * step * count, _WIDEST_SPAN)
        elif step > width:
            span = _OVERLAP * step
        else:
            return _Motion(path, step, bool(runs.regime[beyond.argmax()] == Regime.STALLED))
    return _Motion(path, np.nan, False)


def _lasting(plan: SearchPlan, runs: Runs) -> Search[Runs]:
    """The runs that still drift when they end, by rising coupling."""
    runs = runs.only(runs.drifts)
    lasts = runs.converged.copy()
    if not lasts.all():
        # A run that locked late still has unequal mean speeds, so it is continued to find out.
        doubtful = runs.only(~lasts)
        lasts[~lasts] = (yield Trials(doubtful.coupling, doubtful.state, plan.short)).drifts
    return runs.only(lasts).by_coupling()
