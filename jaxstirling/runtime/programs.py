"""Compile each program once: per process, and for as long as the disk cache keeps it.

A program of library code is found on disk by its name and the libraries' versions, without tracing.
A user's code may change at any time, so it is traced again and found by its text.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import pickle
import threading
import time
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from . import disk_cache, xla
from .threads import interruptible

_LIBRARIES = (
    "jaxstirling",
    "diffrax",
    "equinox",
    "jax",
    "builtins",
    "abc",
    "collections",
    "typing",
)
# Where the methods come from that Python writes for dataclasses and named tuples.
_GENERATED = ("dataclasses", "reprlib")
# Linux lets a process map 65,530 regions of memory, and aborts XLA beyond that. A program for the
# CPU takes hundreds of them or more, and the user's own programs need room too.
_MOST_LOADED = 16


class Program(NamedTuple):
    """All that a compiled `function(inputs, settings)` depends on, within one process."""

    function: Callable[[Any, Any], Any]
    structure: PyTreeDef
    types: tuple[tuple[tuple[int, ...], str], ...]
    settings: object
    options: tuple[tuple[str, Any], ...]
    device: jax.Device

    @classmethod
    def of(
        cls,
        function: Callable[[Any, Any], Any],
        inputs: object,
        settings: object,
        options: dict[str, Any],
        device: jax.Device,
    ) -> "Program":
        """Of the inputs, only the shapes and the types matter."""
        leaves, structure = jax.tree.flatten(inputs)
        types = tuple((leaf.shape, leaf.dtype.char) for leaf in leaves)
        return cls(function, structure, types, settings, tuple(options.items()), device)

    def __call__(self, inputs: object) -> Any:
        """Run it, and bring its result back to the host."""
        # The mode belongs to the thread, and this may be a new one.
        with jax.enable_x64(True):
            return jax.device_get(_start(self, jax.tree.leaves(inputs)))

    def is_compiled(self) -> bool:
        """Whether it is known to be in memory or on disk."""
        if self in _compiled:
            return True
        path = _entry(self) if _is_ours(self) else None
        return path is not None and path.exists()

    def lowered(self) -> Lowered:
        place = jax.sharding.make_single_device_sharding(self.device)
        leaves = [jax.ShapeDtypeStruct(*each, sharding=place) for each in self.types]
        # Tracing is Python, so threads gain nothing by doing it at once. In turn, all devices
        # after the first find the trace in JAX's cache.
        with _tracing:
            return _jitted.lower(self.function, self.structure, self.settings, leaves)


_compiled: dict[Program, Compiled] = {}
_last_used: dict[Program, float] = {}
# Each program has a lock of its own, so that several devices compile side by side.
_compiling: dict[Program, threading.Lock] = {}
_tracing = threading.RLock()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _jitted(
    function: Callable[[Any, Any], Any], structure: PyTreeDef, settings: object, leaves: list
) -> Any:
    return function(jax.tree.unflatten(structure, leaves), settings)


@interruptible
def _start(program: Program, leaves: list[jax.Array]) -> object:
    with _compiling.setdefault(program, threading.Lock()):
        if (executable := _compiled.get(program)) is None:
            _make_room()
            executable = _load_or_compile(program)
        _last_used[program] = time.monotonic()
        _compiled[program] = executable
    return executable(leaves)


def _make_room() -> None:
    """Unload the CPU's programs that have gone unused for longest."""
    with _tracing:
        loaded = [each for each in list(_compiled) if each.device.platform == "cpu"]
        for program in sorted(loaded, key=_last_used.__getitem__, reverse=True)[_MOST_LOADED - 1 :]:
            del _compiled[program]
            _jitted.clear_cache()  # type: ignore[attr-defined]


def _is_ours(program: Program) -> bool:
    return is_library_code((program.function, program.structure, program.settings))


def _entry(program: Program, lowered: Lowered | None = None) -> Path | None:
    function, structure, types, settings, options, device = program
    name = function.__module__, function.__qualname__
    where = str(device), device.device_kind, device.client.platform_version, options
    if lowered is None:
        return disk_cache.entry(name, structure, types, settings, where)
    text = hashlib.sha256(lowered.as_text().encode()).hexdigest()
    return disk_cache.entry(name, text, lowered.out_tree, where)


def _load_or_compile(program: Program) -> Compiled:
    lowered, device = None if _is_ours(program) else program.lowered(), program.device
    path = _entry(program, lowered)
    if path is not None:
        with contextlib.suppress(Exception):  # a missing or torn entry is made afresh
            stored = pickle.loads(disk_cache.read(path))
            return _serialiser().deserialize_and_load(
                *stored, backend=device.client, execution_devices=[device]
            )
    with _hits_of_jax_cache() as hits:
        executable = xla.compile_with(lowered or program.lowered(), dict(program.options), device)
    # Code that came out of JAX's own cache cannot be stored a second time.
    if path is not None and not hits:
        _store(path, executable)
    return executable


def _serialiser() -> types.ModuleType:
    return importlib.import_module("jax.experimental.serialize_executable")


def _store(path: Path, executable: Compiled) -> None:
    try:
        serialize = _serialiser().serialize
    except (ImportError, AttributeError):
        xla.going_on_without("Keeping compiled code on disk")
        return
    # A program that calls back into Python cannot be stored, and the folder may be full.
    with contextlib.suppress(Exception):
        stored = pickle.dumps(serialize(executable))
        # An implicit solver calls LAPACK, which is only set up by compiling.
        if b"lapack_" not in stored:
            disk_cache.write(path, stored)


@contextlib.contextmanager
def _hits_of_jax_cache() -> Iterator[list[str]]:
    hits: list[str] = []
    thread = threading.current_thread()

    def listen(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits" and threading.current_thread() is thread:
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def is_library_code(value: object) -> bool:
    """Whether every class and function in a static value is a library's own, and unpatched.

    What cannot be looked into counts as the user's.
    """
    match value:
        case None | bool() | int() | float() | str():
            return True
        case PyTreeDef():
            return is_library_code((value.node_data(), value.children()))
        case tuple() | list():
            return all(map(is_library_code, value))
        case type():
            return all(map(_is_unpatched, value.__mro__))
        case types.FunctionType():
            return _package_of(value) in _LIBRARIES and value.__closure__ is None
        case types.MethodType():
            return is_library_code((value.__func__, value.__self__))
    if dataclasses.is_dataclass(value):
        return is_library_code((type(value), *vars(value).values()))
    # Equinox marks the absent attributes of a module with an object that holds nothing.
    return _package_of(type(value)) == "equinox" and not callable(value)


def _package_of(code: type | types.FunctionType) -> str:
    return (code.__module__ or "").partition(".")[0]


def _is_unpatched(cls: type) -> bool:
    return _package_of(cls) in _LIBRARIES and all(
        _package_of(member) in (*_LIBRARIES, *_GENERATED) or name.startswith("__")
        for name, member in vars(cls).items()
        if isinstance(member, types.FunctionType)
    )
