"""Run chunks of members on this machine's cores and cards.

Of n chunks, chunk k is the members `range(k, members, n)`. It takes them from all over the grid, so
that chunks cost about the same. A core runs one chunk at a time and a card runs many together, so a
checkpoint need not know which of the two computed a chunk.

Unless a device has been named, the cores begin alone. If the chunks that remain would take them
longer than a card needs to compile, the cards are made ready meanwhile, and then join.
"""

import collections
import dataclasses
import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from typing import NamedTuple

import jax
import numpy as np

from ..._limits import cores
from ...model.dynamics import Batch
from ...model.starts import Start, given
from ...model.state import State
from ...runtime import devices
from ...runtime.devices import Processor
from ...runtime.threads import GLANCE, Job
from ...solve import driver, layout
from ...solve.layout.cpu import Cpu
from ...solve.options import Options
from ...solve.outcome import Problem, Request
from ...solve.sensitivities import Gradients
from ..output import samples
from ..output.columns import Columns, columns_of, for_each_member, place

# A thread takes a millisecond to start, so it pays only for at least this many engines.
_FEWEST = 64
_THREADS_PER_CARD = 2  # so that one prepares and finishes a batch while the other's is running
# Loading a card's stored program, and its first batch, take about this share of compiling it.
_LOADING = 0.1


class Chunk(NamedTuple):
    """Members that are run together."""

    batch: Batch
    start: Start
    gradients: Gradients | None = None  # by default, by the parameters that the options name
    finish: Callable[[Columns], Columns] = dict  # turns the solver's results into those to be kept
    groups: samples.Groups | None = None  # in a noisy sweep, the samples to run of each member

    def problem(self, options: Options) -> tuple[Problem, dict[str, int | slice]]:
        """The solver's input, and which of its directions belong to which parameter."""
        directions, places = self.gradients or Gradients.by(self.batch, options.gradients)
        asked = (np.full(1, each) for each in (options.rtol, options.max_steps, True))
        problem = Problem(self.batch, Request(self.start, *asked), directions)
        return for_each_member(jax.tree.map(np.asarray, problem), self.batch.members), places


def usual_chunk_size(engines: int, options: Options) -> int:
    return Cpu().capacity(engines, options.method.in_single)


def side_by_side(processors: list[Processor]) -> int:
    """How many chunks can compute at once: one on each card, or one on each core."""
    return max(len(processors), 1 if processors[0].is_card else cores())


def chunk_count(members: int, engines: int, size: int, workers: int) -> int:
    """How many chunks to make, so that none exceeds `size` and all workers get an equal share."""
    needed = -(-members // size)
    even = -(-needed // workers) * workers
    return max(needed, min(even, members, -(-members * engines // _FEWEST)))


def divided(members: int, count: int) -> list[range]:
    return [range(number, members, count) for number in range(count)]


def indices(*chunks: range) -> np.ndarray:
    """The members of some chunks, one chunk after another."""
    return np.concatenate([np.arange(chunk.start, chunk.stop, chunk.step) for chunk in chunks])


def run_chunk(chunk: Chunk, options: Options, processor: Processor) -> Columns:
    """Compute some members' results on one processor."""
    if chunk.groups is not None:
        return samples.group_columns(chunk.batch, chunk.start, chunk.groups, processor)
    problem, places = chunk.problem(options)
    size = driver.capacity(processor, problem, options.method.in_single)
    solution = driver.settle_on(processor, problem, options.method, size)
    columns = columns_of(solution, places)
    if options.lyapunov:
        from ..output.spectra import spectrum_columns  # it loads the solver's code, which is slow

        ended = solution.diagnostics.final_state
        columns |= spectrum_columns(chunk.batch, ended, options.lyapunov, processor)
    return chunk.finish(columns)


@dataclasses.dataclass(eq=False)
class _Worker:
    """Runs one batch of chunks after another on a processor, each on a new thread."""

    processor: Processor
    rate: float = 1.0  # chunks per second, in its last batch
    batches: int = 0  # how many it has finished
    chunks: tuple[range, ...] = ()  # a worker that has a job but no chunks is compiling
    job: Job[Columns] | None = None
    began: float = 0.0

    def start(self, chunks: tuple[range, ...], call: Callable[[], Columns]) -> None:
        self.chunks, self.job, self.began = chunks, Job(call), time.monotonic()
        self.job.start()


class _Crew:
    """The workers, and the chunks that wait for them."""

    def __init__(
        self,
        members_at: Callable[[np.ndarray], Chunk],
        chunks: Iterable[range],
        options: Options,
        threads: int | None,
    ) -> None:
        self.members_at, self.options, self.placement = members_at, options, devices.placement()
        self.waiting, self.reserve = collections.deque(chunks), self.placement.reserve()
        first = self.placement.first
        threads = threads or side_by_side(first) * (_THREADS_PER_CARD if first[0].is_card else 1)
        self.workers = list(map(_Worker, itertools.islice(itertools.cycle(first), threads)))

    @functools.cached_property
    def sample(self) -> Chunk:
        return self.members_at(indices(self.waiting[0]))

    def share(self, worker: _Worker) -> int:
        """How many chunks a worker takes. A card takes as many as it can finish with the rest."""
        if not worker.processor.is_card:
            return 1
        batch, groups = self.sample.batch, self.sample.groups
        room = layout.for_processor(worker.processor).capacity(batch.engines)
        runs = batch.members if groups is None else int(groups.size.sum())
        most = room // max(runs, usual_chunk_size(batch.engines, self.options))
        # The workers of one card take turns on it, so its rate counts once.
        rates = {
            each.processor if each.processor.is_card else each: each.rate for each in self.workers
        }
        unfinished = len(self.waiting) + sum(len(each.chunks) for each in self.workers)
        return max(min(most, math.ceil(unfinished * worker.rate / sum(rates.values()))), 1)

    def hand_out(self) -> None:
        for worker in self.workers:
            if worker.job is None and self.waiting:
                count = min(self.share(worker), len(self.waiting))
                chunks = tuple(self.waiting.popleft() for _ in range(count))
                worker.start(chunks, functools.partial(self._run, chunks, worker.processor))

    def _run(self, chunks: tuple[range, ...], processor: Processor) -> Columns:
        return run_chunk(self.members_at(indices(*chunks)), self.options, processor)

    @functools.cached_property
    def card_needs(self) -> float:
        """The seconds until a card could begin, while the cores are busy too."""
        card, (problem, _) = self.reserve[0], self.sample.problem(self.options)
        size = driver.capacity(card, problem)
        program = driver.program_for(card, problem, self.options.method, size)
        stored = self.options.sampling is None and program.is_compiled()
        seconds = layout.for_processor(card).compiling * (_LOADING if stored else 1)
        return seconds * (1 + len(self.reserve) / cores())

    def consider_cards(self) -> None:
        """Have the cards compile, if they will be ready before the cores have finished."""
        # A first batch includes compiling, and so says nothing about the time that is left.
        rates = [each.rate for each in self.workers if each.batches > 1]
        if not (self.reserve and self.waiting and rates):
            return
        rate = sum(rates) / len(rates)
        if len(self.waiting) / (rate * len(self.workers)) < self.card_needs:
            return
        # Members that start at NaN fail at once, so running them only makes the card compile.
        nowhere = np.full((self.sample.batch.engines, 1), np.nan)
        idle = self.sample._replace(start=given(State(nowhere, nowhere)))
        for card in self.reserve * _THREADS_PER_CARD:
            self.workers.append(worker := _Worker(card, rate))
            worker.start((), functools.partial(run_chunk, idle, self.options, card))
        self.reserve = []

    def finished(self) -> Iterator[tuple[range, Columns]]:
        """Wait a moment for batches to end, and yield the results of each of their chunks."""
        jobs = {each: each.job for each in self.workers if each.job}
        done = wait([job.future for job in jobs.values()], GLANCE, FIRST_COMPLETED).done
        for worker, job in jobs.items():
            if job.future not in done:
                continue
            chunks, worker.chunks, worker.job = worker.chunks, (), None
            error = job.future.exception()
            if isinstance(error, Exception) and worker.processor not in self.placement.first:
                message = (
                    f"the sweep goes on without {worker.processor.name}, which failed: {error}"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=1)
                self.workers.remove(worker)
                self.waiting.extend(chunks)
            elif chunks:
                columns, first = job.future.result(), 0
                for chunk in chunks:
                    own = slice(first, first := first + len(chunk))
                    yield chunk, {name: column[..., own] for name, column in columns.items()}
                worker.rate = len(chunks) / max(time.monotonic() - worker.began, GLANCE)
                worker.batches += 1
                self.placement.used.add(worker.processor)


def run_locally(
    members_at: Callable[[np.ndarray], Chunk],
    options: Options,
    chunks: Iterable[range],
    threads: int | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Iterator[tuple[range, Columns]]:
    """Yield chunks with their results as they finish. `meanwhile` is called once they are begun."""
    crew = _Crew(members_at, chunks, options, threads)
    try:
        crew.hand_out()
        meanwhile()
        while any(worker.chunks for worker in crew.workers):
            finished = list(crew.finished())
            crew.hand_out()
            crew.consider_cards()
            yield from finished
    finally:
        for worker in crew.workers:
            if worker.job is not None:
                worker.job.abandoned = True


def evaluate(batch: Batch, start: Start, options: Options) -> Columns:
    """Average a batch on the devices of the present call. The results are dimensionless."""
    members, workers = batch.members, side_by_side(devices.placement().first)
    count = chunk_count(members, batch.engines, usual_chunk_size(batch.engines, options), workers)

    def members_at(index: np.ndarray) -> Chunk:
        def pick(leaf: np.ndarray) -> np.ndarray:
            return np.broadcast_to(leaf, (*leaf.shape[:-1], members))[..., index]

        return Chunk(batch.map(pick), jax.tree.map(pick, start))

    results: Columns = {}
    for chunk, columns in run_locally(members_at, options, divided(members, count)):
        place(results, columns, chunk)
    return results
