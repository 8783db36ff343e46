"""Long-run averages, or means under noise, over a grid of parameters."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import InputError, whole_number
from ..model.observer import ObserveFunction
from ..model.state import State
from ..model.system import System
from ..runtime import devices
from ..runtime.entry import entry_point
from ..runtime.progress import report
from ..solve.options import Options, checked_count, checked_options, warn_of_undecided
from . import networks
from .backends import cluster, local
from .checkpoint import Checkpoint, open_checkpoint
from .members import noise
from .members.derivatives import checked_names, derivatives_of
from .members.family import Description, family_of
from .members.grid import Grid, require_room
from .output import dataset, provenance, requested, samples
from .output.columns import SINGLE, Columns, mark_missing, place

if TYPE_CHECKING:
    import diffrax
    import jax
    import pandas as pd
    import xarray as xr
    from distributed import Client

# A chunk should take about a second. So it holds 8 times fewer members for each Lyapunov exponent,
# and 4 times fewer noisy samples than members without noise.
_SMALLER_PER_EXPONENT, _SMALLER_WITH_NOISE = 8, 4


@entry_point
def sweep(
    system: System | Description,
    start: "str | State | Iterable[str]" = "drifting",
    rtol: float = 1e-6,
    *,
    max_steps: int | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    grid: bool = True,
    cases: "pd.DataFrame | None" = None,
    gradients: bool | Sequence[str] = False,
    observe: ObserveFunction | None = None,
    lyapunov: bool | int = False,
    precision: str = "auto",
    device: "str | jax.Device | Sequence[jax.Device] | None" = None,
    threads: int | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    **parameters: Any,
) -> "xr.Dataset":
    """Long-run averages for every combination of some parameters.

    Each member runs until it has converged, and reports its own `error`, `converged` and
    `regime`. One that fails is flagged, and the rest go on.

    Args:
        system: A `System`, or a `Rig` to work in SI units. It gives whatever is not swept.
        start: "drifting", "locked" or a `State`. A list of those, or a `State` that has a row for
            each start, is an axis. It comes last among the dimensions.
        rtol, max_steps, solver: As for `average`.
        grid: Take the Cartesian product of the axes, in the order given. `False` zips them
            into one dimension, `case`.
        cases: A table with a member on each row, and parameters or `start` as its columns. Its
            index is kept, as the first dimension. Other columns become coordinates.
        gradients: Parameters by which to differentiate the efficiency, the power and each
            observable, as in `d_power_d_sigma`. `True` stands for `["load", "coupling"]`. A
            parameter that has a value for each engine, as `load` has, gives a derivative for each.
        observe: As for `average`. Each mean is a variable of the result. With a rig, the function
            gets speeds in rad/s, and the member's `Rig`.
        lyapunov: Add the Lyapunov exponents of the motion that each member has reached, and
            whether it is `chaotic`. `True` gives all, and a number the first few. They have the
            default tolerance and budget of `lyapunov`, and cost far more than the averages.
        precision: Of the time steps. "single" takes an `rtol` down to 1e-6, and flags the members
            that it cannot decide. "auto" is "double", except on a card with slow float64. There it
            is "single" if `rtol` allows, and the host finishes the flagged members in double.
        device: A name such as "cpu", "gpu" or "gpu:1", or JAX devices. By default the sweep runs on
            the host's cores, and the CUDA cards join if it lasts long enough for them to compile.
        threads: Batches to run at once. The default is one per core, or two per card.
        chunk_size: The most members in a chunk, which is what a checkpoint stores at a time.
        checkpoint: A folder in which finished chunks are kept. The same call resumes from it.
        client: A `dask.distributed.Client` whose workers are to run the chunks.
        progress: Whether to say on standard error what is going on. By default that appears after
            2 s, on a terminal or in a notebook.
        **parameters: `coupling`, `load1`, `load2`, ..., or an engine parameter, each as a
            number or an axis. `load` sets all loads, and `delta_t2` one engine's ΔT.
            `xarray.DataArray`s are broadcast by the names of their dimensions, and along one
            called `engine` each engine gets its own value. `network` is an axis too, if it is a
            list of networks or a dict of them by name. The keywords below are also given here.

    Keyword Args:
        noise: The strength D of white torque noise, as for `simulate`; in (N m)² s with a rig. It
            is a parameter like any other. The results are then means over a stated time and over
            samples, and are no long-run limits.
        duration: The time over which noisy means are taken; in s with a rig.
        transient: The time before that, which is left out. The default is 0.
        samples: The noisy runs of each member. The default is 256.
        seed: Decides the noise, together with a sample's number. The default is 0.
        dt: The longest step of a noisy run. By default a step turns a crank by at most 0.45 rad.

    Returns:
        A dataset with the fields of `Average`, except `final_state` and `rtol`, as variables. With
        noise it has the means, their standard errors, `locked_share` and `failed_share`.

    >>> ds = js.sweep(js.System(), coupling=[0, 6e-5], load2=[1e-5, 2e-5, 3e-5])
    >>> dict(ds.omega.sizes)
    {'coupling': 2, 'load2': 3, 'engine': 2}
    """
    settings = checked_options(rtol, max_steps, solver, gradients, precision)
    if networks.NETWORK in parameters:
        family_of(system)  # refuses anything but a system or a rig
        earlier = list(parameters)[: list(parameters).index(networks.NETWORK)]
        network = parameters.pop(networks.NETWORK)
        if several := networks.labelled_networks(network):
            parameters.update(start=start, grid=grid, cases=cases, observe=observe)
            parameters.update(rtol=rtol, max_steps=max_steps, solver=solver, precision=precision)
            parameters.update(gradients=settings.gradients, lyapunov=lyapunov)
            parameters.update(device=device, threads=threads, chunk_size=chunk_size, client=client)
            return networks.over_networks(sweep, system, several, checkpoint, earlier, parameters)
        system = system.replace(network=network)

    family, parameters, sampling = noise.with_noise(
        family_of(system).observing(observe), parameters, cases
    )
    if "schedule" in parameters and not family.names.recognises("schedule"):
        raise InputError(
            "sweep takes no schedule, since its conditions are steady; call "
            "simulate(system, ts, schedule=...), under jax.vmap for many systems"
        )
    members = Grid(family, parameters, start, not grid, cases)
    if taken := set(members.sizes) & set(dataset.RESULTS):
        raise InputError(f"the dimension {taken.pop()!r} has the name of a result; rename it")
    settings = dataclasses.replace(
        settings,
        gradients=checked_names(family, settings.gradients),
        lyapunov=_exponents(lyapunov, family.engines),
        sampling=sampling,
    )
    asked = requested.results(members, settings.gradients)
    further = 2 * settings.lyapunov + sum(each.size for each in asked.values())
    # Chunks are made of groups of runs. Without noise, each member is one group of one run.
    groups, runs, smaller = 1, 1, _SMALLER_PER_EXPONENT * settings.lyapunov or 1
    if sampling is not None:
        samples.require_fit_for_noise(settings, [*members.sizes, *asked])
        groups = samples.groups_per_member(members, sampling)
        runs, smaller = sampling.samples // groups, _SMALLER_WITH_NOISE
        further = samples.numbers_per_member(family.engines, further)
    require_room(members.size, family.engines, further)
    if chunk_size is None:
        chunk_size = max(local.usual_chunk_size(family.engines, settings) // (smaller * runs), 1)
    chunk_size, size = whole_number("chunk_size", chunk_size), members.size * groups
    if threads is not None:
        threads = whole_number("threads", threads)

    with contextlib.ExitStack() as stack:
        if client is None:
            placement = stack.enter_context(devices.placed(device))
            workers = threads or local.side_by_side(placement.first)
            run = functools.partial(local.run_locally, threads=threads, meanwhile=dataset.warm_up)
        else:
            workers = cluster.side_by_side(client, device, threads)
            run = functools.partial(cluster.run_on_cluster, device=device, client=client)
        count, store = local.chunk_count(size, family.engines * runs, chunk_size, workers), None
        if checkpoint is not None:
            identity = provenance.fingerprint(members, settings)
            store = stack.enter_context(open_checkpoint(checkpoint, identity, count))
            count = store.chunks
        members_at = functools.partial(_members_at, members, settings, asked)
        results, resumed = _collect(run, members_at, settings, local.divided(size, count), store)

    where = f"Dask cluster, {device or 'default'} devices" if client else placement.described()
    history = {"device": where, "chunks": count, "members_resumed": resumed // groups}
    if SINGLE in results and precision == "auto":
        history["precision"] = "single, finished in double"
    elif SINGLE in results:
        warn_of_undecided((results[SINGLE] & ~results["converged"]).sum())
    variables = (samples if sampling else requested).variables(results, asked, members)
    described = provenance.described(members, settings)
    if sampling is not None:
        described = samples.described(described, sampling)
    result = dataset.assemble(
        "sweep", variables, members.coordinates(), family, described | history
    )
    return result.set_index(members.given.levels) if members.given.levels else result


def _members_at(
    members: Grid, settings: Options, asked: dict[str, requested.Requested], index: np.ndarray
) -> local.Chunk:
    """The members at some indices or, with noise, the groups of samples."""
    if settings.sampling is not None:
        batch, start, groups = samples.groups_at(members, settings.sampling, index)
        return local.Chunk(batch, start, groups=groups)
    batch, start, units = members.members(index)
    finish = functools.partial(requested.in_user_units, asked, units)
    if not settings.gradients:
        return local.Chunk(batch, start, finish=finish)
    by = derivatives_of(members.family, members.values(index), len(index), settings.gradients)
    return local.Chunk(by.batch, start, by.gradients, functools.partial(finish, by=by))


def _exponents(lyapunov: object, engines: int) -> int:
    if isinstance(lyapunov, bool | np.bool_):
        return 2 * engines if lyapunov else 0
    return checked_count("lyapunov", lyapunov, engines)


def _collect(
    run: Callable[..., Any],
    members_at: Callable[[np.ndarray], local.Chunk],
    settings: Options,
    chunks: list[range],
    store: Checkpoint | None,
) -> tuple[Columns, int]:
    """Fetch the stored chunks and run the rest. Returns the results, and how many were fetched."""
    results: Columns = {}
    names: dict[range, set[str]] = {}

    def keep(chunk: range, columns: Columns) -> None:
        place(results, columns, chunk)
        names[chunk] = set(columns)
        report(len(names) / len(chunks))

    report(0)
    for chunk in chunks:
        columns = store.fetch(chunk.start) if store else None
        # A card may have chosen single precision for a chunk, which will not do for "double".
        if columns and not (settings.precision == "double" and SINGLE in columns):
            keep(chunk, columns)
    resumed, remaining = sum(map(len, names)), [chunk for chunk in chunks if chunk not in names]
    with contextlib.closing(run(members_at, settings, remaining)) as finished:
        for chunk, columns in finished:
            if store:
                store.store(chunk.start, columns)
            keep(chunk, columns)
    mark_missing(results, names)
    return results, resumed
