"""Which devices there are, and which of them a call may use.

A device that the user has named is obeyed. Otherwise work begins on the host's cores, because a
card needs half a minute to compile what they do in a millisecond, and only a long sweep lets the
CUDA cards join. Other platforms, such as TPUs, are used only when they are named.

With JAXSTIRLING_REHEARSAL set, each of JAX's CPU devices also stands in for a card. `_rehearsed`
is the only place that knows, so all other code on the host is the same as for a real card.
"""

import collections
import contextlib
import contextvars
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax

from .._checks import InputError

_REHEARSAL = "JAXSTIRLING_REHEARSAL"
# The compute capabilities of the cards that do float64 at half of their float32 rate: the P100,
# V100, A100, H100 and B200. NVIDIA's other cards do it at 1/32 or less.
_FAST_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")
_UNKNOWN_MEMORY = 2**32  # bytes, for a device that does not say


class Processor(NamedTuple):
    """One of JAX's devices, with what the choice of a program depends on.

    Attributes:
        device: Where the program runs.
        is_card: Whether it is treated as an accelerator.
        capability: A CUDA card's compute capability, such as "7.5".
    """

    device: jax.Device
    is_card: bool = False
    capability: str | None = None

    @classmethod
    def of(cls, device: jax.Device) -> "Processor":
        capability = getattr(device, "compute_capability", None)
        return cls(device, device.platform != "cpu", capability)

    @property
    def is_rehearsal(self) -> bool:
        return self.is_card and self.device.platform == "cpu"

    @property
    def name(self) -> str:
        return "rehearsal" if self.is_rehearsal else self.device.device_kind

    @property
    def has_slow_float64(self) -> bool:
        return bool(re.fullmatch(r"\d+\.\d+", self.capability or "")) and (
            self.capability not in _FAST_FLOAT64
        )

    @property
    def memory(self) -> int:
        """Bytes."""
        return (self.device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)


def _local(platform: str) -> list[Processor]:
    """JAX's devices of a platform; none if it has not been installed, or has been turned off."""
    try:
        return list(map(Processor.of, jax.local_devices(backend=platform)))
    except RuntimeError:
        return []


def _rehearsed() -> list[Processor]:
    """The CPU devices as cards: as A100s, or as cards of the compute capability that is set."""
    setting = os.environ.get(_REHEARSAL, "")
    if setting in ("", "0"):
        return []
    if not re.fullmatch(r"1|\d+\.\d", setting):
        raise InputError(
            f"{_REHEARSAL} must be 1, or a card's compute capability such as 7.5; got {setting!r}"
        )
    capability = "8.0" if setting == "1" else setting
    return [Processor(cpu.device, True, capability) for cpu in _local("cpu")]


def cards() -> list[Processor]:
    """The CUDA cards."""
    return _rehearsed() or _local("cuda")


def host() -> list[Processor]:
    """The CPU devices. There are none if JAX has been told to leave them out."""
    # On a machine with a card, the host is not JAX's default device. A rehearsal imitates that too.
    return _local("cpu")[-1:] if _rehearsed() else _local("cpu")


def find(device: object) -> list[Processor]:
    """The processors for some of JAX's devices, or for a name such as "gpu" or "gpu:1"."""
    given = list(device) if isinstance(device, (list, tuple)) else [device]
    if given and all(isinstance(one, jax.Device) for one in given):
        return list(map(Processor.of, given))
    parts = isinstance(device, str) and re.fullmatch(r"([a-z]+)(?::(\d+))?", device.lower())
    if not parts:
        raise InputError(f"device must be a name such as 'cpu', 'gpu' or 'gpu:1', got {device!r}")
    platform, number, reason = parts[1], parts[2], ""
    try:
        found = _rehearsed() if platform in ("gpu", "cuda") else []
        found = found or list(map(Processor.of, jax.local_devices(backend=platform)))
    except RuntimeError as error:
        found, reason = [], f" JAX says: {str(error).rstrip('.')}."
    if number:
        found = found[int(number) :][:1]
    if not found:
        present = ", ".join(f"{one.platform}:{one.id}" for one in jax.local_devices())
        raise InputError(
            f"device {device!r} is not available; JAX sees {present}.{reason} "
            "For an NVIDIA card, install jaxstirling with its cuda, cuda12 or cuda13 extra."
        )
    return found


class Placement(NamedTuple):
    """Where a call runs.

    Attributes:
        first: The processors that begin the work. Small work stays on the first of them.
        named: Whether the user chose them. If not, the cards may join.
        used: Those that have run chunks so far.
    """

    first: list[Processor]
    named: bool
    used: set[Processor]

    def reserve(self) -> list[Processor]:
        """The cards that may join."""
        return [] if self.named else [card for card in cards() if card not in self.first]

    def described(self) -> str:
        """Such as "1 x cpu + 2 x NVIDIA A100"."""
        ordered = sorted(self.used or self.first[:1], key=lambda one: (one.is_card, one.device.id))
        counts = collections.Counter(one.name for one in ordered)
        return " + ".join(f"{count} x {name}" for name, count in counts.items())


_placement: contextvars.ContextVar[Placement | None] = contextvars.ContextVar(
    "placement", default=None
)


def placement() -> Placement:
    """The placement that is in force, or else the one that JAX's default device implies."""
    current, default = _placement.get(), jax.default_device.value
    if current is not None and default in (None, current.first[0].device):
        return current
    if default is not None:
        return Placement(find(default), True, set())
    return Placement(host() or find(jax.local_devices()), False, set())


@contextlib.contextmanager
def placed(device: object = None) -> Iterator[Placement]:
    """Run a block on some devices, given as for `find`. By default, as `placement` says."""
    chosen = placement() if device is None else Placement(find(device), True, set())
    token, first = _placement.set(chosen), chosen.first[0].device
    # JAX compiles a function again for each value of this setting, so it is changed only if needed.
    already = first == (jax.default_device.value or jax.local_devices()[0])
    try:
        with contextlib.nullcontext() if already else jax.default_device(first):
            yield chosen
    finally:
        _placement.reset(token)


def used_so_far() -> str | None:
    """The processors that have run chunks for the present call, if any have."""
    current = _placement.get()
    return current.described() if current is not None and current.used else None


def committed_to(tree: object) -> list[jax.Device]:
    """The device to which the first array that was placed on one is committed, if there is any."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return [min(leaf.devices(), key=lambda one: one.id)]
    return []
