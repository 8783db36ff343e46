"""Run a pool from the host, a few rounds at a time.

A Lyapunov exponent or a noisy sample can take minutes. Between two calls of the compiled program
the host shows how far the members have come, and Ctrl-C can stop them.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.arrays import Mask
from ..runtime.devices import Processor
from ..runtime.programs import Program
from ..runtime.progress import in_slices
from . import layout
from .layout.base import Layout, in_force
from .pool import Pool, Work, in_pieces


@dataclasses.dataclass(frozen=True)
class LongRun(abc.ABC):
    """A kind of work whose members take many rounds. Its `given` arrays include a `batch`."""

    work: ClassVar[Work]

    @abc.abstractmethod
    def prepare(self, given: Any) -> tuple[Any, Mask, Any]:
        """The pool's members, which of them can be run, and the results of those that cannot."""

    def lanes_per_member(self, given: Any) -> int:
        return 1

    def share_done(self, given: Any, pool: Pool) -> float:
        """From 0 to 1, which it reaches only when no lane is busy."""
        return float(not pool.busy().any())

    def width(self, given: Any, chosen: Layout) -> int:
        """How many members advance side by side."""
        return max(chosen.lanes(given.batch.engines) // self.lanes_per_member(given), 1)

    def traced(self, platform: str, given: Any, _: None) -> Any:
        """The results, as part of a user's own program."""
        settings = self, layout.for_platform(platform)
        arrays, pool = _started((given, jnp.ones(given.batch.members, bool)), settings)
        return _resumed((given, arrays, pool, None), settings).results

    def on(self, processor: Processor, given: Any, size: int, first_rounds: int) -> Any:
        """The results for NumPy arrays, from programs that take `size` members at a time."""
        chosen = layout.for_processor(processor)
        lanes = min(self.width(given, chosen), size) * self.lanes_per_member(given)
        options = chosen.compiler_options(given.batch.engines * lanes)

        def call(function: Any, *inputs: object) -> Any:
            return Program.of(function, inputs, (self, chosen), options, processor.device)(inputs)

        def piece(these: Any, wanted: np.ndarray) -> Any:
            arrays, pool = call(_started, these, wanted)
            return in_slices(
                lambda pool, rounds: call(_resumed, these, arrays, pool, np.int64(rounds)),
                pool,
                lambda pool: self.share_done(these, pool),
                first_rounds,
            ).results

        return in_pieces(piece, given, size)


def _started(
    inputs: tuple[Any, Mask], settings: tuple[LongRun, Layout]
) -> tuple[list[Array], Pool]:
    """The members leave as bare arrays, since a stored program cannot return an engine."""
    (given, wanted), (run, chosen) = inputs, settings
    with in_force(chosen):
        members, able, unknown = run.prepare(given)
        pool = Pool.of(run.work, members, wanted & able, unknown, run.width(given, chosen))
        return jax.tree.leaves(members), pool


def _resumed(
    inputs: tuple[Any, list[Array], Pool, Array | None], settings: tuple[LongRun, Layout]
) -> Pool:
    (given, arrays, pool, rounds), (run, chosen) = inputs, settings
    with in_force(chosen):
        outline, _, _ = jax.eval_shape(run.prepare, given)
        members = jax.tree.unflatten(jax.tree.structure(outline), arrays)
        return pool.run(run.work, members, rounds=rounds)
