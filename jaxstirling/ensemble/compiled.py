"""Compile each kernel once per process and, if asked, keep it on disk for the next."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
import zlib
from pathlib import Path
from typing import Any

import diffrax
import jax
import jaxlib
from jax.experimental import serialize_executable

from .._atomic import replacing
from ..solve.xla import COMPILER_OPTIONS
from .kernel import kernel

_executables: dict[Any, Any] = {}
_compiling = threading.Lock()
_folder: Path | None = None


def keep_on_disk(folder: Path, whole_kernels: bool) -> None:
    """Store compiled code in a folder that only its owner may write, since it will be run.

    JAX's own cache serves any function, but spares only the compiling. Storing `whole_kernels`
    spares the tracing too. The two exclude each other, because code that came out of JAX's cache
    cannot be stored a second time.
    """
    global _folder
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"other users can write to {folder}")
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return  # the user has set up a cache already
    if whole_kernels:
        _folder = folder
    else:
        jax.config.update("jax_compilation_cache_dir", str(folder / f"jax-{_machine()[:16]}"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def run_kernel(
    arguments: Any,
    device: Any,
    solver: diffrax.AbstractSolver | None,
    gradients: tuple[str, ...],
    width: int,
) -> Any:
    """Run the kernel on `(batch, request)`, and bring the result back to the host."""
    leaves, structure = jax.tree.flatten(arguments)
    key = (
        structure,
        tuple((leaf.shape, leaf.dtype.name) for leaf in leaves),
        device,
        solver,
        gradients,
        width,
    )
    leaves = jax.device_put(leaves, device)

    def compile_it() -> Any:
        def of_leaves(leaves: list[Any]) -> Any:
            return kernel(solver, gradients, width)(*jax.tree.unflatten(structure, leaves))

        return jax.jit(of_leaves).lower(leaves).compile(COMPILER_OPTIONS)

    if key not in _executables:
        with _compiling:
            if key not in _executables:
                stored = _folder is not None and solver is None
                _executables[key] = (
                    _through_disk(key, device, compile_it) if stored else compile_it()
                )
    return jax.device_get(_executables[key](leaves))


def _through_disk(key: Any, device: Any, compile_it: Any) -> Any:
    assert _folder is not None
    name = f"{key!r} {device.device_kind} {_machine()} {_source()} {os.environ.get('XLA_FLAGS')}"
    path = _folder / f"{hashlib.sha256(name.encode()).hexdigest()}.kernel"
    # A cache may only ever cost time: whatever is wrong with an entry, compile afresh.
    with contextlib.suppress(Exception):
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    executable = compile_it()
    with contextlib.suppress(Exception), replacing(path) as scratch:
        scratch.write_bytes(
            zlib.compress(pickle.dumps(serialize_executable.serialize(executable)), 1)
        )
    return executable


@functools.cache
def _machine() -> str:
    """A digest of the processor and the libraries. Home folders are often shared among machines."""
    features = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = platform.python_version(), jax.__version__, jaxlib.__version__, diffrax.__version__
    return hashlib.sha256(repr((platform.machine(), features, versions)).encode()).hexdigest()


@functools.cache
def _source() -> str:
    """A digest of this package's code, so that an edit never meets a stale kernel."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
