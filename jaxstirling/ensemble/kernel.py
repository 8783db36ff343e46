"""The compiled function that settles one chunk of members."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.dynamics import Batch
from ..model.starts import Start, resolve_start
from ..solve import search, tangents
from ..solve.derivatives import slopes_of
from ..solve.results import averages, facts_of
from ..solve.verdict import Regime

Columns = dict[str, Any]  # results by name, with the member as last axis


@dataclasses.dataclass(frozen=True)
class Settings:
    """How members are to be solved."""

    rtol: float = 1e-6
    max_steps: int = 0  # 0 suits the budget to each member
    solver: diffrax.AbstractSolver | None = None
    gradients: tuple[str, ...] = ()  # by "load", by "coupling", or by both
    precision: str = "double"

    @property
    def dtype(self) -> Any:
        return np.float64 if self.precision == "double" else np.float32


class Result(NamedTuple):
    status: Array
    columns: Columns


def settle(
    batch: Batch,
    request: search.Request,
    *,
    solver: diffrax.AbstractSolver | None,
    gradients: tuple[str, ...],
    width: int,
) -> Result:
    """One pass over a chunk. `request.start` is a `Start`, which may still be a name."""
    start: Any = request.start
    request = request._replace(start=resolve_start(batch, start))
    # The loads and the coupling are the first two leaves of a batch.
    varied = ["load" in gradients, "coupling" in gradients]
    varied += [False] * (len(jax.tree.leaves(batch)) - 2)
    directions = tangents.unit_directions(batch, varied) if gradients else None
    outcome = search.one_pass(batch, request, directions, solver, width)
    facts, means = facts_of(outcome), outcome.estimate.means[0]

    def objectives(batch: Batch, means: Array) -> Any:
        result = averages(batch, means, facts, request.rtol)
        return {"efficiency": result.efficiency, "power": result.power}, result

    values, slopes, result = tangents.push(
        objectives, batch, directions, means, slopes_of(outcome, request.rtol)
    )
    columns = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    del columns["rtol"]
    columns["final_theta"], columns["final_omega"] = columns.pop("final_state")
    if gradients:
        for name, slope in slopes.items():
            slope = jnp.where(jnp.isnan(values[name]), jnp.nan, slope)
            if "load" in gradients:
                columns[f"d_{name}_d_load"] = slope[: batch.engines]
            if "coupling" in gradients:
                columns[f"d_{name}_d_coupling"] = slope[-1]
        failed = facts.regime == Regime.FAILED.value
        columns["gradient_error"] = jnp.where(failed, jnp.nan, outcome.estimate.slope_error.max(0))
    return Result(outcome.status, columns)


def kernel(
    solver: diffrax.AbstractSolver | None, gradients: tuple[str, ...], width: int
) -> Callable[..., Result]:
    return functools.partial(settle, solver=solver, gradients=gradients, width=width)


def padded(
    batch: Batch, start: Start, settings: Settings, capacity: int
) -> tuple[Batch, search.Request]:
    """A chunk's inputs at a fixed size, so that every chunk runs the same compiled code."""
    size = batch.members

    def cast(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(settings.dtype) if leaf.dtype.kind == "f" else leaf

    def pad(leaf: Any) -> np.ndarray:
        leaf = cast(leaf)
        full = np.empty((*leaf.shape[:-1], capacity), leaf.dtype)
        full[..., :size], full[..., size:] = leaf, leaf[..., -1:]
        return full

    start, rtol, max_steps = jax.tree.map(
        pad, (start, np.full(1, settings.rtol), np.full(1, settings.max_steps))
    )
    batch = batch.map(pad)._replace(network=jax.tree.map(cast, batch.network))
    return batch, search.Request(start, rtol, max_steps, np.arange(capacity) < size)  # type: ignore[arg-type]
