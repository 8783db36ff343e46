"""Long-run averages over a grid of parameters."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import diffrax
import jax
from tqdm import tqdm

from ..model.checks import InputError, one_of, require_x64, whole_number
from ..model.system import System
from ..solve.settings import checked_budget, checked_rtol, checked_solver
from . import chunks, cluster, dataset, devices
from .checkpoint import Checkpoint
from .family import family_of
from .grid import Grid, require_room
from .kernel import Columns, Settings

if TYPE_CHECKING:
    import xarray as xr


def checked_settings(
    rtol: Any,
    max_steps: Any = None,
    solver: Any = None,
    gradients: bool = False,
    precision: str = "double",
) -> Settings:
    require_x64()
    precision = one_of("precision", precision, ("double", "single"))
    if gradients and precision == "single":
        raise InputError("gradients need precision='double'")
    rtol = float(checked_rtol(rtol, precision))
    by = ("load", "coupling") if gradients else ()
    return Settings(rtol, checked_budget(max_steps), checked_solver(solver), by, precision)


def sweep(
    system: Any = System(),  # noqa: B008 (immutable)
    start: Any = "drifting",
    rtol: float = 1e-6,
    *,
    max_steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    grid: bool = True,
    gradients: bool = False,
    precision: str = "double",
    device: Any = None,
    threads: int | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = False,
    **parameters: Any,
) -> "xr.Dataset":
    """Long-run averages for every combination of some parameters.

    Each member runs until it has converged, and reports its own `error`, `converged` and
    `regime`. One that fails is flagged, and the rest go on.

    Args:
        system: A `System`, or a `Rig` to work in SI units. It gives whatever is not swept.
        start: "drifting", "locked" or a `State`. A list of the two names is an axis.
        rtol, max_steps, solver: As for `average`.
        grid: Take the Cartesian product of the axes, in the order given. `False` zips them
            into one dimension, `case`.
        gradients: Add the derivatives of efficiency and power by the coupling and each load.
        precision: "double", or "single" for surveys at `rtol` of 1e-3 or looser.
        device: A name such as "gpu" or "gpu:1", or JAX devices. The default is all local ones.
        threads: Chunks to run at once. The default is one per core or accelerator.
        chunk_size: The most members in a chunk. The default suits the device.
        checkpoint: A folder in which finished chunks are kept. The same call resumes from it.
        client: A `dask.distributed.Client` whose workers are to run the chunks.
        progress: Show a progress bar on standard error.
        **parameters: `coupling`, `load1`, `load2`, ..., or an engine parameter, each as a
            number or an axis. `load` sets all loads, and `delta_t2` one engine's ΔT.

    Returns:
        A dataset with the fields of `Average`, except `final_state`, as variables.

    >>> ds = js.sweep(js.System(), coupling=[0, 6e-5], load2=[1e-5, 2e-5, 3e-5])
    >>> dict(ds.omega.sizes)
    {'coupling': 2, 'load2': 3, 'engine': 2}
    """
    settings = checked_settings(rtol, max_steps, solver, gradients, precision)
    members = Grid(family_of(system), parameters, start, zipped=not grid)
    engines = members.family.engines
    require_room(members.size, engines, gradients)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size)
    run, size, workers, where = _place_to_run(
        members, settings, device, threads, chunk_size, client
    )
    count = chunks.chunk_count(members.size, engines, size, workers)

    results: Columns = {}
    with contextlib.ExitStack() as stack:
        store = None
        if checkpoint is not None:
            store = stack.enter_context(
                Checkpoint(checkpoint, dataset.fingerprint(members, settings), count)
            )
            count = store.chunks

        def members_of(number: int) -> Any:
            return members.members(chunks.chunk_members(number, count, members.size))

        remaining, resumed = [], 0
        for number in range(count):
            if store and (columns := store.fetch(number)):
                chunks.place(results, columns, number, count, members.size)
                resumed += len(columns["regime"])
            else:
                remaining.append(number)
        bar = tqdm(total=members.size, initial=resumed, unit=" members", disable=not progress)
        stack.enter_context(bar)
        finished = run(lambda number: members_of(number)[:2], remaining)
        for number, columns in stack.enter_context(contextlib.closing(finished)):
            if members.family.si:
                columns = dataset.in_user_units(columns, members_of(number)[2])
            columns = {name: columns[name] for name in dataset.RESULTS if name in columns}
            if store:
                store.store(number, columns)
            chunks.place(results, columns, number, count, members.size)
            bar.update(len(columns["regime"]))

    return dataset.assemble(
        "sweep",
        dataset.variables(results, members.sizes, members.family),
        dataset.coordinates(members),
        members.family,
        dataset.described(members, settings)
        | {"device": where, "chunks": count, "members_resumed": resumed},
    )


def _place_to_run(
    members: Grid,
    settings: Settings,
    device: Any,
    threads: Any,
    chunk_size: int | None,
    client: Any,
) -> tuple[Callable[..., Any], int, int, str]:
    """The function that runs chunks, their size, how many run at once, and the place's name."""
    engines = members.family.engines
    if client is not None:
        if threads is not None:
            raise InputError(
                "threads has no effect with a client; set the workers' threads instead"
            )
        if not isinstance(device, str | None):
            raise InputError(f"with a client, device must be a name such as 'gpu', got {device!r}")
        workers = max(cluster.worker_threads(client), 1)

        def remotely(members_of: Any, numbers: list[int]) -> Iterator[tuple[int, Columns]]:
            return cluster.run_on_cluster(members_of, numbers, settings, device, client)

        size = chunk_size or devices.capacity(jax.devices("cpu")[0], engines, settings)
        return remotely, size, workers, f"Dask cluster, {device or 'default'} devices"

    chosen = devices.find_devices(device)
    workers = (
        devices.default_threads(chosen) if threads is None else whole_number("threads", threads)
    )
    share = min(-(-members.size // len(chosen)), chunk_size or members.size)
    capacity = min(devices.capacity(one, engines, settings, share) for one in chosen)

    def locally(members_of: Any, numbers: list[int]) -> Iterator[tuple[int, Columns]]:
        return chunks.run_locally(
            members_of, numbers, settings, chosen, workers, capacity, dataset.warm_up
        )

    return locally, chunk_size or capacity, workers, f"{len(chosen)} x {chosen[0].device_kind}"
