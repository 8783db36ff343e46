"""Time a sweep on a card and on the CPU, and check that the two agree."""

import dataclasses
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._checks import whole_number
from ..model.arrays import NumPyOrJax
from ..model.system import System
from ..runtime import devices
from .sweep import sweep

if TYPE_CHECKING:
    import xarray as xr

# The standard ranges, in which a pair of the paper's engines locks, drifts, or can do either.
_HIGHEST = {"coupling": 6e-5, "load1": 4e-5, "load2": 4e-5}
# A sweep of so many members takes a few seconds. A card is only full with about a million.
_ON_CPU, _ON_CARD = 2**15, 2**20
_RTOL = 1e-6
# Two converged results agree if they are within this many times rtol. Near a resonance or the
# edge of locking, rounding can move a result by more, so a few members in a thousand may differ.
_AGREEMENT, _LEAST_AGREEING = 10, 0.998


class Throughput(NamedTuple):
    """How one kind of device did.

    Attributes:
        device: Their number and name.
        members: Pairs in the sweep.
        members_per_second: In the second of two equal calls of `sweep`.
        first_call: The seconds of the first call, with any compiling.
        later_call: The seconds of the second.
    """

    device: str
    members: int
    members_per_second: float
    first_call: float

    @property
    def later_call(self) -> float:
        return self.members / self.members_per_second


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """The result of `benchmark`.

    Attributes:
        accelerator: The card's throughput, or `None` if there is no card.
        cpu: The CPU's, or `None` if JAX has been told to leave it out.
        agreeing: The share of the members, of those converged on both, whose speeds and heat agree
            to 1e-5. NaN unless both ran.
        agree: Whether that is at least 99.8%. `None` unless both ran.
    """

    accelerator: Throughput | None
    cpu: Throughput | None
    agreeing: float
    agree: bool | None


def benchmark(device: str | None = None, members: int | None = None) -> Benchmark:
    """Time a first and a later sweep on a card and on the CPU, and compare their results.

    The members are seeded random pairs, with K up to 6e-5 and loads up to 4e-5.

    Args:
        device: As for `sweep`. The default is all CUDA cards.
        members: The default is 1,048,576 on a card. The CPU takes the first 32,768 at most.

    >>> js.benchmark("cpu", members=64).cpu.members
    64
    """
    members = _ON_CARD if members is None else whole_number("members", members)
    card = cpu = None
    if device is None and devices.cards():
        device = "cuda"
    if device is not None and devices.find(device)[0].is_card:
        card, on_card = _timed(device, members)
    if devices.host():
        cpu, on_cpu = _timed("cpu", min(members, _ON_CPU))
    if card is None or cpu is None:
        return Benchmark(card, cpu, np.nan, None)
    share = _agreeing(on_card.isel(case=slice(cpu.members)), on_cpu)
    return Benchmark(card, cpu, share, share >= _LEAST_AGREEING)


def standard_draws(members: int) -> dict[str, NumPyOrJax]:
    """Seeded values of each parameter. More members begin with the same ones."""
    draws = np.random.default_rng(0).uniform(size=(members, len(_HIGHEST)))
    return {name: high * each for (name, high), each in zip(_HIGHEST.items(), draws.T, strict=True)}


def _timed(device: str, members: int) -> tuple[Throughput, "xr.Dataset"]:
    axes = standard_draws(members)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = sweep(System(), "drifting", _RTOL, grid=False, device=device, **axes)
        seconds.append(time.perf_counter() - began)
    first, second = seconds
    return Throughput(result.attrs["device"], members, members / second, first), result


def _agreeing(one: "xr.Dataset", other: "xr.Dataset") -> float:
    speeds = abs(one["omega"] / other["omega"] - 1).max("engine", skipna=False)
    heat = abs(one["heat"] / other["heat"] - 1)
    close = (speeds <= _AGREEMENT * _RTOL) & (heat <= _AGREEMENT * _RTOL)
    return float(close.where(one["converged"] & other["converged"]).mean())
