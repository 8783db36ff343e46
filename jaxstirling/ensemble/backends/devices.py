"""Find the devices to run on, and size the work for each."""

import re

import jax
import numpy as np

from ..._checks import InputError
from ..._limits import cores
from ...model.coupling import FEW_ENGINES
from ...solve.batching.accelerator import Accelerator
from ...solve.options import Options

# Pairs in a CPU's chunk, which is under a second's work; for a network, engines. The slowest pair
# takes as long as 1,800 others do side by side, so with fewer the lanes would stand idle.
_CPU_CHUNK = 4096
# Times that a chunk of pairs fills a card's lanes. Its slowest members then leave them idle for a
# quarter of the time, and it takes a second or two. More engines need more steps, so their chunks
# are smaller.
_FILLINGS_OF_PAIRS, _FILLINGS_OF_FEW = 32, 4
# Each size of chunk is a program of its own, which takes a card's compiler about a minute. So the
# sizes are far apart. Small systems leave a card mostly idle at the least of theirs.
_SIZE_RATIO, _LEAST_OF_SMALL = 16, 2048
# Values that a program holds for each member of a chunk and for each lane, per engine and motion.
# `make gpu-check` shows the total.
_PER_MEMBER, _PER_LANE = 250, 1500
# One thread prepares a card's next chunk while the other's runs. Both chunks have to fit, with half
# of the memory to spare.
_THREADS_PER_CARD, _MEMORY_SHARE = 2, 1 / 4
_UNKNOWN_MEMORY = 2**32  # bytes, for a device that does not say


def find_devices(device: object = None) -> list[jax.Device]:
    """The devices for a name such as "gpu" or "gpu:1", or all local ones for `None`."""
    if device is None:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None:
        return jax.local_devices()
    chosen = list(device) if isinstance(device, (list, tuple)) else [device]
    if chosen and all(isinstance(one, jax.Device) for one in chosen):
        return chosen
    parts = isinstance(device, str) and re.fullmatch(r"([a-z]+)(?::(\d+))?", device.lower())
    if not parts:
        raise InputError(f"device must be a name such as 'cpu', 'gpu' or 'gpu:1', got {device!r}")
    reason = ""
    try:
        found = jax.local_devices(backend=parts[1])
    except RuntimeError as error:
        found, reason = [], f" JAX says: {str(error).rstrip('.')}."
    if parts[2]:
        found = found[int(parts[2]) :][:1]
    if not found:
        present = ", ".join(f"{one.platform}:{one.id}" for one in jax.local_devices())
        raise InputError(
            f"device {device!r} is not available; JAX sees {present}.{reason} "
            "For an NVIDIA card, install jaxstirling with its cuda, cuda12 or cuda13 extra."
        )
    return found


def side_by_side(devices: list[jax.Device]) -> int:
    """How many chunks can compute at once: one on each card, or one on each core."""
    return max(len(devices), cores() if devices[0].platform == "cpu" else 1)


def default_threads(devices: list[jax.Device]) -> int:
    return side_by_side(devices) * (1 if devices[0].platform == "cpu" else _THREADS_PER_CARD)


def cpu_capacity(engines: int) -> int:
    """One size for every sweep, so that nothing recompiles. Padding costs next to nothing."""
    return _CPU_CHUNK if engines <= 2 else max(1, _CPU_CHUNK // engines)


def capacity(device: jax.Device, engines: int, options: Options, members: int) -> int:
    """The members in one chunk, given that the device will get at most `members`."""
    if device.platform == "cpu":
        return cpu_capacity(engines)
    memory = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return accelerator_capacity(engines, options, members, memory)


def accelerator_capacity(engines: int, options: Options, members: int, memory: float) -> int:
    lanes, small = Accelerator().lanes(engines), engines <= FEW_ENGINES
    size = lanes * (_FILLINGS_OF_PAIRS if engines <= 2 else _FILLINGS_OF_FEW if small else 1)
    while (smaller := -(-size // _SIZE_RATIO)) >= max(members, _LEAST_OF_SMALL if small else 1):
        if smaller == size:
            break
        size = smaller
    # Any parameter may have a value, and so a derivative, for each engine.
    motions = 1 + engines * len(options.gradients)
    room = _MEMORY_SHARE * memory / (motions * engines * np.dtype(options.dtype).itemsize)
    while size > 1 and size * _PER_MEMBER + min(size, lanes) * _PER_LANE > room:
        size //= 2
    return size
