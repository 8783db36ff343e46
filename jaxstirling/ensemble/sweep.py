"""Long-run averages, or means under noise, over a grid of parameters."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._checks import InputError, whole_number
from ..model.names import EDGE_WEIGHT
from ..model.observer import ObserveFunction
from ..model.state import State
from ..model.system import System
from ..runtime import devices
from ..runtime.entry import entry_point
from ..runtime.progress import report
from ..solve.options import Options, Sampling, checked_count, checked_options, warn_of_undecided
from . import networks
from .backends import cluster
from .backends import local as chunks
from .checkpoint import Checkpoint
from .members import noise
from .members.derivatives import checked_names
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

    Devices: TypeAlias = str | jax.Device | Sequence[jax.Device] | None

# Each Lyapunov exponent shrinks the chunks this many times, so that one still takes about a second.
_SMALLER_PER_EXPONENT = 8
_SMALLER_WITH_NOISE = 4  # counted in samples, for the same reason

# Takes a function that gives the members of some chunks, and the numbers of the chunks to run.
_Run: TypeAlias = Callable[..., Iterator[tuple[chunks.Numbers, Columns]]]
# Gives the chunk of some indices, and what turns its results into those to be kept.
_Prepare: TypeAlias = Callable[[np.ndarray], tuple[chunks.Chunk, Callable[[Columns], Columns]]]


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
    device: "Devices" = None,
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
        names = list(parameters)
        given, earlier = parameters.pop(networks.NETWORK), names[: names.index(networks.NETWORK)]
        how = {"max_steps": max_steps, "solver": solver, "precision": precision}
        what = {"grid": grid, "cases": cases, "observe": observe, "lyapunov": lyapunov}
        place = {"device": device, "threads": threads, "chunk_size": chunk_size, "client": client}
        keywords: dict[str, Any] = how | what | place | parameters
        one = functools.partial(
            sweep, start=start, rtol=rtol, gradients=settings.gradients, **keywords
        )
        return _with_networks(one, system, given, earlier, checkpoint)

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
    # A chunk is made of members or, with noise, of groups of a member's samples.
    if sampling is None:
        groups, runs, smaller = 1, 1, _SMALLER_PER_EXPONENT * settings.lyapunov or 1
        prepare: _Prepare = functools.partial(_averages, members, settings, asked)
    else:
        _require_fit_for_noise(settings, [*members.sizes, *asked])
        groups = noise.groups_per_member(members, sampling)
        runs, smaller = sampling.samples // groups, _SMALLER_WITH_NOISE
        further = samples.numbers_per_member(family.engines, further)
        prepare = functools.partial(_noisy, members, sampling)
    require_room(members.size, family.engines, further)
    size = members.size * groups
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size)
    if threads is not None:
        threads = whole_number("threads", threads)

    with contextlib.ExitStack() as stack:
        if client is None:
            placement = stack.enter_context(devices.placed(device))
            workers = threads or chunks.side_by_side(placement.first)
            run: _Run = functools.partial(
                chunks.run_locally, options=settings, threads=threads, meanwhile=dataset.warm_up
            )
        else:
            workers, run = _on_cluster(settings, device, threads, client)
        if chunk_size is None:
            chunk_size = max(chunks.usual_chunk_size(family.engines) // (smaller * runs), 1)
        count, store = chunks.chunk_count(size, family.engines * runs, chunk_size, workers), None
        if checkpoint is not None:
            identity = provenance.fingerprint(members, settings)
            store = stack.enter_context(Checkpoint(checkpoint, identity, count))
            count = store.chunks
        results, resumed = _collect(prepare, size, settings, run, count, store)

    where = f"Dask cluster, {device or 'default'} devices" if client else placement.described()
    history = {"device": where, "chunks": count, "members_resumed": resumed // groups}
    if SINGLE in results and precision == "auto":
        history["precision"] = "single, finished in double"
    elif SINGLE in results:
        warn_of_undecided((results[SINGLE] & ~results["converged"]).sum())
    described = provenance.described(members, settings)
    if sampling is None:
        variables = requested.variables(results, asked, members)
    else:
        variables = samples.variables(results, asked, members)
        described = samples.described(described, sampling)
    result = dataset.assemble(
        "sweep", variables, members.coordinates(), family, described | history
    )
    return result.set_index(members.given.levels) if members.given.levels else result


def _with_networks(
    one: "functools.partial[xr.Dataset]",
    system: System | Description,
    given: object,
    earlier: list[str],
    checkpoint: str | os.PathLike[str] | None,
) -> "xr.Dataset":
    """The sweep `one` on a network, or on an axis of them that follows the `earlier` parameters."""
    family_of(system)  # which refuses anything but a system or a rig
    if (several := networks.labelled_networks(given)) is None:
        return one(system.replace(network=given), checkpoint=checkpoint)
    if not one.keywords["grid"] and one.keywords["cases"] is None:
        raise InputError(
            "a list of networks cannot be zipped with grid=False; give the other axes as a table, "
            "cases=, whose rows are then run on every network"
        )
    if any(name.startswith((EDGE_WEIGHT, networks.NETWORK)) for name in one.keywords["gradients"]):
        raise InputError(
            f"gradients by {EDGE_WEIGHT} need one network, since each has other edges; run a sweep "
            "for each"
        )
    if networks.NETWORK in getattr(one.keywords["cases"], "columns", ()):
        raise InputError("network is given twice, as a column of cases and as an argument")
    joined = networks.over_networks(one, system, several, checkpoint)
    dims = list(joined["power"].dims[1:])
    ahead = {dim for name in earlier if name in joined.coords for dim in joined[name].dims}
    ahead |= set(dims[:1] if one.keywords["cases"] is not None else ())
    dims.insert(len(ahead & set(dims)), networks.NETWORK)
    return joined.transpose(*dims, ...)


def _require_fit_for_noise(settings: Options, names: list[str]) -> None:
    """Refuse the options that noise would ignore, and names that its results need."""
    usual = Options()
    for name, advice in {
        "rtol": "give more samples for a smaller error, or dt for shorter steps",
        "max_steps": "the duration decides the steps",
        "solver": "simulate(..., noise=, key=) takes one",
        "gradients": "take differences, since all members have the same noise",
        "lyapunov": "run a sweep without noise for the exponents",
    }.items():
        if vars(settings)[name] != vars(usual)[name]:
            raise InputError(f"{name} cannot be given with noise; {advice}")
    if settings.precision == "single":
        raise InputError("precision cannot be 'single' with noise, whose steps are in double")
    if taken := [name for name in names if samples.is_result(name)]:
        raise InputError(f"{taken[0]!r} is the name of a result of a noisy sweep; rename it")


def _averages(
    members: Grid, settings: Options, asked: dict[str, requested.Requested], index: np.ndarray
) -> tuple[chunks.Chunk, Callable[[Columns], Columns]]:
    batch, start, units = members.members(index)
    by = members.derivatives(index, settings.gradients) if settings.gradients else None
    chunk = (
        chunks.Chunk(batch, start) if by is None else chunks.Chunk(by.batch, start, by.gradients)
    )
    return chunk, lambda columns: requested.in_user_units(columns, asked, units, by)


def _noisy(
    members: Grid, sampling: Sampling, index: np.ndarray
) -> tuple[chunks.Chunk, Callable[[Columns], Columns]]:
    batch, start, units = members.members(index // noise.groups_per_member(members, sampling))
    return chunks.Chunk(batch, start, groups=noise.groups_of(members, sampling, index, units)), dict


def _exponents(lyapunov: object, engines: int) -> int:
    if isinstance(lyapunov, bool | np.bool_):
        return 2 * engines if lyapunov else 0
    return checked_count("lyapunov", lyapunov, engines)


def _on_cluster(
    settings: Options, device: "Devices", threads: int | None, client: "Client"
) -> tuple[int, _Run]:
    """How many chunks a cluster runs at once, and how."""
    if threads is not None:
        raise InputError("threads has no effect with a client; set the workers' threads instead")
    if not isinstance(device, str | None):
        raise InputError(f"with a client, device must be a name such as 'gpu', got {device!r}")
    run = functools.partial(cluster.run_on_cluster, settings=settings, device=device, client=client)
    return max(cluster.worker_threads(client), 1), run


def _collect(
    prepare: _Prepare,
    size: int,
    settings: Options,
    run: _Run,
    count: int,
    store: Checkpoint | None,
) -> tuple[Columns, int]:
    """The results of all `count` chunks, and how many of their `size` entries were resumed."""
    results: Columns = {}
    names: dict[int, set[str]] = {}
    remaining, resumed = [], 0

    def keep(number: int, columns: Columns) -> None:
        place(results, columns, number, count, size)
        names[number] = set(columns)

    for number in range(count):
        # A card may have chosen single precision for a chunk, which will not do for "double".
        columns = store.fetch(number) if store else None
        if columns and not (settings.precision == "double" and SINGLE in columns):
            keep(number, columns)
            resumed += len(range(number, size, count))
        else:
            remaining.append(number)

    finishing: dict[chunks.Numbers, Callable[[Columns], Columns]] = {}

    def chunk(numbers: chunks.Numbers) -> chunks.Chunk:
        prepared, finishing[numbers] = prepare(chunks.chunk_members(numbers, count, size))
        return prepared

    report(len(names) / count)
    with contextlib.closing(run(chunk, remaining)) as finished:  # type: ignore[type-var]
        for numbers, together in finished:
            together = finishing.pop(numbers)(together)
            for number, columns in chunks.each_chunk(numbers, together, count, size):
                if store:
                    store.store(number, columns)
                keep(number, columns)
            report(len(names) / count)
    if incomplete := mark_missing(results, names):
        warnings.warn(
            f"some of the checkpoint's chunks are from another version, which did not compute "
            f"{', '.join(incomplete)}; these are NaN there. A new folder computes all afresh.",
            stacklevel=4,
        )
    return results, resumed
