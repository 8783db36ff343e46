"""Run chunks of members on this machine's cores and cards.

A chunk suits one core. A card takes many chunks at once, so a checkpoint need not care which of the
two made one. Unless a device has been named, the cores begin alone. If the chunks that remain would
take them longer than a card needs to compile, the cards are made ready meanwhile, and then join.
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
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from ..._limits import cores
from ...model.arrays import NumPyOrJax
from ...model.dynamics import Batch
from ...model.starts import Start, given
from ...model.state import State
from ...runtime import devices
from ...runtime.devices import Placement, Processor
from ...runtime.threads import GLANCE, Job
from ...solve import driver, layout
from ...solve.layout.cpu import Cpu
from ...solve.options import Options
from ...solve.outcome import Problem, Request
from ...solve.pool import map_members
from ...solve.sensitivities import Gradients
from ..members.noise import Groups
from ..output import samples
from ..output.columns import Columns, columns_of, place

Numbers: TypeAlias = tuple[int, ...]  # of the chunks that are run together

_FEWEST = 64  # engines that repay a thread of their own, which takes a millisecond to start
_THREADS_PER_CARD = 2  # so that one prepares and finishes a batch while the other's is running
# Loading a card's stored program, and its first batch, take about this share of compiling it.
_LOADING = 0.1


class Chunk(NamedTuple):
    """Members that are run together."""

    batch: Batch
    start: Start
    gradients: Gradients | None = None  # by default, by the batch's own parameters in the options
    groups: Groups | None = None  # in a noisy sweep, the samples to run of each member

    def part(self, index: NumPyOrJax) -> "Chunk":
        """Some of the members."""

        def pick(leaf: np.ndarray) -> np.ndarray:
            return np.broadcast_to(leaf, (*leaf.shape[:-1], self.batch.members))[..., index]

        gradients = self.gradients
        if gradients is not None:
            gradients = gradients._replace(directions=map_members(pick, gradients.directions))
        return Chunk(self.batch.map(pick), jax.tree.map(pick, self.start), gradients)

    def problem(self, options: Options) -> tuple[Problem, dict[str, int | slice]]:
        """The solver's input, and which of its directions belong to which parameter."""
        directions, places = self.gradients or Gradients.by(self.batch, options.gradients)
        asked = (np.full(1, each) for each in (options.rtol, options.max_steps, True))
        problem = jax.tree.map(
            np.asarray, Problem(self.batch, Request(self.start, *asked), directions)
        )
        size = self.batch.members
        return map_members(lambda x: np.broadcast_to(x, (*x.shape[:-1], size)), problem), places


def usual_chunk_size(engines: int) -> int:
    return Cpu().capacity(engines)


def side_by_side(processors: list[Processor]) -> int:
    """How many chunks can compute at once: one on each card, or one on each core."""
    return max(len(processors), 1 if processors[0].is_card else cores())


def chunk_count(members: int, engines: int, size: int, workers: int) -> int:
    """How many chunks to make, so that none exceeds `size` and all workers get an equal share."""
    needed = -(-members // size)
    even = -(-needed // workers) * workers
    return max(needed, min(even, members, -(-members * engines // _FEWEST)))


def chunk_members(numbers: Numbers, chunks: int, members: int) -> np.ndarray:
    """A chunk takes members from all over the grid, so that chunks cost about the same."""
    return np.concatenate([np.arange(number, members, chunks) for number in numbers])


def each_chunk(
    numbers: Numbers, columns: Columns, chunks: int, members: int
) -> Iterator[tuple[int, Columns]]:
    """Take apart the results of chunks that were run together."""
    first = 0
    for number in numbers:
        own = slice(first, first := first + len(range(number, members, chunks)))
        yield number, {name: column[..., own] for name, column in columns.items()}


def run_chunk(chunk: Chunk, options: Options, processor: Processor) -> Columns:
    """Settle members on one processor."""
    if chunk.groups is not None and options.sampling is not None:
        seed = options.sampling.seed
        return samples.group_columns(chunk.batch, chunk.start, chunk.groups, seed, processor)
    problem, places = chunk.problem(options)
    size = driver.capacity(processor, problem)
    solution = driver.settle_on(processor, problem, options.method, size)
    columns = columns_of(solution, places)
    if options.lyapunov:
        from ..output.spectra import spectrum_columns  # it loads the solver's code, which is slow

        ended = solution.diagnostics.final_state
        columns |= spectrum_columns(chunk.batch, ended, options.lyapunov, processor)
    return columns


@dataclasses.dataclass(eq=False)
class _Worker:
    """A thread's place on a processor."""

    processor: Processor
    rate: float = 1.0  # chunks per second, in its last batch
    batches: int = 0  # that it has finished
    numbers: Numbers = ()  # that it is running. With a job but no numbers, it is compiling.
    job: Job[Columns] | None = None
    began: float = 0.0

    def start(self, numbers: Numbers, call: Callable[[], Columns]) -> None:
        self.numbers, self.job, self.began = numbers, Job(call), time.monotonic()
        self.job.start()


class _Crew:
    """The workers, and the chunks that wait for them."""

    def __init__(
        self,
        members_of: Callable[[Numbers], Chunk],
        numbers: Iterable[int],
        options: Options,
        placement: Placement,
        threads: int | None,
    ) -> None:
        self.members_of, self.options, self.placement = members_of, options, placement
        self.waiting, self.reserve = collections.deque(numbers), placement.reserve()
        first = placement.first
        threads = threads or side_by_side(first) * (_THREADS_PER_CARD if first[0].is_card else 1)
        self.workers = list(map(_Worker, itertools.islice(itertools.cycle(first), threads)))

    @functools.cached_property
    def sample(self) -> Chunk:
        return self.members_of((self.waiting[0],))

    def share(self, worker: _Worker) -> int:
        """The chunks to take: no more than it would finish by the time that all are done."""
        if not worker.processor.is_card:
            return 1
        batch, groups = self.sample.batch, self.sample.groups
        room = layout.for_processor(worker.processor).capacity(batch.engines)
        runs = batch.members if groups is None else int(groups.size.sum())
        most = room // max(runs, usual_chunk_size(batch.engines))
        rates = {
            each.processor if each.processor.is_card else each: each.rate for each in self.workers
        }
        unfinished = len(self.waiting) + sum(len(each.numbers) for each in self.workers)
        return max(min(most, math.ceil(unfinished * worker.rate / sum(rates.values()))), 1)

    def hand_out(self) -> None:
        for worker in self.workers:
            if worker.job is None and self.waiting:
                count = min(self.share(worker), len(self.waiting))
                numbers = tuple(self.waiting.popleft() for _ in range(count))
                worker.start(numbers, functools.partial(self._run, numbers, worker.processor))

    def _run(self, numbers: Numbers, processor: Processor) -> Columns:
        return run_chunk(self.members_of(numbers), self.options, processor)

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
        # Members that fail at once take a card through its compiling, and through nothing else.
        nowhere = np.full((self.sample.batch.engines, 1), np.nan)
        idle = self.sample._replace(start=given(State(nowhere, nowhere)))
        for card in self.reserve * _THREADS_PER_CARD:
            self.workers.append(worker := _Worker(card, rate))
            worker.start((), functools.partial(run_chunk, idle, self.options, card))
        self.reserve = []

    def finished(self) -> list[tuple[Numbers, Columns]]:
        """The batches that end within a moment."""
        jobs = {each: each.job for each in self.workers if each.job}
        done = wait([job.future for job in jobs.values()], GLANCE, FIRST_COMPLETED).done
        found = []
        for worker, job in jobs.items():
            if job.future not in done:
                continue
            numbers, worker.numbers, worker.job = worker.numbers, (), None
            error = job.future.exception()
            if isinstance(error, Exception) and worker.processor not in self.placement.first:
                message = (
                    f"the sweep goes on without {worker.processor.name}, which failed: {error}"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=1)
                self.workers.remove(worker)
                self.waiting.extend(numbers)
            elif numbers:
                found.append((numbers, job.future.result()))
                worker.rate = len(numbers) / max(time.monotonic() - worker.began, GLANCE)
                worker.batches += 1
                self.placement.used.add(worker.processor)
        return found


def run_locally(
    members_of: Callable[[Numbers], Chunk],
    numbers: Iterable[int],
    options: Options,
    threads: int | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Iterator[tuple[Numbers, Columns]]:
    """Yield the numbers and results of chunks as they finish. `meanwhile` fills the first wait."""
    crew = _Crew(members_of, numbers, options, devices.placement(), threads)
    try:
        crew.hand_out()
        meanwhile()
        while any(worker.numbers for worker in crew.workers):
            finished = crew.finished()
            crew.hand_out()
            crew.consider_cards()
            yield from finished
    finally:
        for worker in crew.workers:
            if worker.job is not None:
                worker.job.abandoned = True


def evaluate(batch: Batch, start: Start, options: Options) -> Columns:
    """Settle a batch where the present call runs. The results are dimensionless."""
    members, workers = batch.members, side_by_side(devices.placement().first)
    chunks = chunk_count(members, batch.engines, usual_chunk_size(batch.engines), workers)
    results: Columns = {}

    def members_of(numbers: Numbers) -> Chunk:
        return Chunk(batch, start).part(chunk_members(numbers, chunks, members))

    for finished in run_locally(members_of, range(chunks), options):
        for number, columns in each_chunk(*finished, chunks, members):
            place(results, columns, number, chunks, members)
    return results
