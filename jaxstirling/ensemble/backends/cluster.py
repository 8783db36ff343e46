"""Run chunks on the workers of a Dask cluster."""

import asyncio
import contextlib
import functools
import itertools
import os
import queue
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import InputError
from ..._version import __version__
from ...runtime import devices
from ...solve.options import Options
from ..output.columns import Columns
from .local import Chunk, indices, run_chunk

if TYPE_CHECKING:
    from distributed import Client, Future

_PATIENCE = 10  # seconds for a scheduler to answer
# Seconds without any worker before a sweep gives up. A restarted worker is back within a few.
_WORKER_TIMEOUT, _TIMEOUT_VARIABLE = 60, "JAXSTIRLING_WORKER_TIMEOUT"
_LOOK_EVERY = 0.5  # seconds between two counts of the workers, while no chunk arrives
# Chunks are queued for workers that join later, but never the whole grid, which would fill memory.
_LEAST_QUEUED, _QUEUED_PER_THREAD = 64, 4


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError("clusters need Dask; install jaxstirling with its cluster extra") from None
    return distributed


def connect(address: str) -> "Client":
    """A client of the scheduler at an address such as tcp://127.0.0.1:8786."""
    distributed = _distributed()

    async def greet() -> None:
        security = distributed.Security().get_connection_args("client")
        async with distributed.rpc(address, connection_args=security) as scheduler:
            await scheduler.identity()

    try:
        # A client would wait for ever on a port that accepts and then says nothing.
        asyncio.run(asyncio.wait_for(greet(), _PATIENCE))
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except Exception as error:  # whatever listens there can cause any error
        raise InputError(
            f"the Dask scheduler at {address} does not answer ({str(error) or 'timed out'}). "
            "Check the address, and that `dask scheduler` runs there."
        ) from None


def side_by_side(client: "Client", device: object, threads: int | None) -> int:
    """Check a sweep's options for a cluster, and count the chunks that it can run at once."""
    if threads is not None:
        raise InputError("threads has no effect with a client; set the workers' threads instead")
    if not isinstance(device, str | None):
        raise InputError(f"with a client, device must be a name such as 'gpu', got {device!r}")
    if not isinstance(client, _distributed().Client):
        raise InputError(f"client must be a dask.distributed.Client, got {type(client).__name__}")
    return max(_worker_threads(client), 1)


def _worker_threads(client: "Client") -> int:
    if client.status != "running":
        raise InputError(f"client is {client.status}: it has no Dask scheduler that answers")
    try:
        return sum(client.nthreads().values())
    except OSError as error:
        raise InputError(f"the client's Dask scheduler does not answer ({error})") from None


def _worker_timeout() -> float:
    text = os.environ.get(_TIMEOUT_VARIABLE, str(_WORKER_TIMEOUT))
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"{_TIMEOUT_VARIABLE} must be a number of seconds, or inf; got {text!r}")


def _on_worker(chunk: Chunk, options: Options, device: object) -> Columns:
    batch = chunk.batch
    if batch.traced_again().digest() != batch.digest():
        raise InputError(
            "on a Dask worker, your engine, load law or observables compute something else than "
            "here. Restart the workers if their module has changed, do not change its globals, and "
            "install the same version of JAX on every machine."
        )
    # A worker lives long, and so has time to compile for its card.
    chosen = devices.find(device) if device else devices.cards() or devices.placement().first
    return run_chunk(chunk, options, chosen[0])


def _guarded(work: Callable[[], Columns] | None) -> Callable[[], Columns | str | None]:
    """A task that does the work if the worker has this version, and else returns its version.

    The task is pickled by value and holds the work as bytes, because a worker of another version
    may lack the modules that are needed to unpickle the work.
    """
    import cloudpickle

    wanted, packed = __version__, cloudpickle.dumps(work)

    def task():  # type: ignore[no-untyped-def]  # noqa: ANN202 (annotations would travel too)
        import importlib
        import pickle

        try:
            found = importlib.import_module("jaxstirling").__version__
        except ImportError:
            return "none"
        if found != wanted:
            return found
        work = pickle.loads(packed)
        return work and work()

    return task


def _other_version(worker: str, found: str) -> InputError:
    has = "cannot import jaxstirling" if found == "none" else f"has jaxstirling version {found}"
    return InputError(
        f"{worker} {has}, but this machine has version {__version__}. Install the same version "
        "on every machine."
    )


class _Watch:
    """Notices that the workers are gone. Dask itself would wait for new ones for ever."""

    def __init__(self, client: "Client") -> None:
        self._client, self._timeout = client, _worker_timeout()
        self._lost_at: float | None = None
        # A batch system may take hours to start the first worker, so that wait has no limit.
        self._had_workers = bool(_worker_threads(client))
        if not self._had_workers:
            warnings.warn("the Dask cluster has no workers yet; waiting for some", stacklevel=4)

    def threads(self) -> int:
        """The workers' threads, as of now."""
        try:
            threads = _worker_threads(self._client)
        except InputError as error:
            raise ConnectionError(f"the Dask scheduler has stopped: {error}") from None
        if threads:
            self._had_workers, self._lost_at = True, None
        elif self._lost_at is not None and time.monotonic() - self._lost_at > self._timeout:
            raise ConnectionError(
                f"the Dask cluster has had no workers for {self._timeout:g} s, so the sweep gives "
                f"up; {_TIMEOUT_VARIABLE} sets that time"
            )
        elif self._lost_at is None and self._had_workers:
            self._lost_at = time.monotonic()
            warnings.warn(
                f"the Dask cluster has lost its last worker; waiting {self._timeout:g} s for "
                "another",
                stacklevel=4,
            )
        return threads


def run_on_cluster(
    members_at: Callable[[np.ndarray], Chunk],
    options: Options,
    chunks: Iterable[range],
    device: object,
    client: "Client",
) -> Iterator[tuple[range, Columns]]:
    """Yield chunks with their results as they finish. Dask reruns a lost worker's chunks."""
    distributed, watch = _distributed(), _Watch(client)
    # Check the workers' versions now. Each task checks again, since workers may join later.
    for address, found in client.run(_guarded(None), on_error="ignore").items():
        if isinstance(found, str):
            raise _other_version(f"the Dask worker {address}", found)
    waiting = iter(chunks)
    running: dict[Future, range] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        while True:
            room = max(_LEAST_QUEUED, _QUEUED_PER_THREAD * watch.threads()) - len(running)
            for chunk in itertools.islice(waiting, max(room, 0)):
                work = functools.partial(_on_worker, members_at(indices(chunk)), options, device)
                future = client.submit(_guarded(work), pure=False)
                running[future] = chunk
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=_LOOK_EVERY)
            except queue.Empty:
                continue
            columns = None
            with contextlib.suppress(TimeoutError):
                columns = future.result(timeout=_PATIENCE) if future.done() else None
            if columns is None:  # its worker died with the result, so it will be run again
                future.add_done_callback(finished.put)
                continue
            if isinstance(columns, str):
                raise _other_version("a Dask worker", columns)
            yield running.pop(future), columns
    except (CancelledError, distributed.KilledWorker) as error:
        raise ConnectionError(
            "the Dask cluster lost a chunk: its scheduler stopped, or its workers keep dying "
            f"({error})"
        ) from error
    finally:
        for future in running:
            future.release()
