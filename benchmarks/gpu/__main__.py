"""Compile the programs for cards, check their code, and estimate the wait. No card is needed."""

import os
import sys
import time
from typing import NamedTuple

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAXSTIRLING_CACHE="off")

import click
import numpy as np

import jaxstirling as js
from jaxstirling.solve.averaging.rounds import BLOCKS
from jaxstirling.solve.options import Options
from jaxstirling.solve.stepping.stepper import STEPS

from .. import grids, harness
from .compiling import Figures, figures
from .occupancy import Occupancy, occupancy

_MEMBERS, _ON_CPU = 2**20, 2**15
_PAIR, _GRADIENTS, _SINGLE = "a pair", "a pair, three derivatives", "a pair, single precision"
_PROGRAMS = {
    _PAIR: ("A100", js.System(), Options()),
    _GRADIENTS: ("A100", js.System(), Options(gradients=("load", "coupling"))),
    _SINGLE: ("T4", js.System(), Options(precision="auto")),
}
_FURTHER = {
    "a ring of 4": ("A100", js.System(np.zeros(4), network="ring"), Options()),
    "a ring of 100": ("A100", js.System(np.zeros(100), network="ring"), Options()),
    "100, all-to-all": ("A100", js.System(np.zeros(100)), Options()),
}


class _Card(NamedTuple):
    """From NVIDIA's data sheets. A multiply-add counts as two operations."""

    double: float  # operations per second, without tensor cores
    single: float
    bandwidth: float  # bytes per second


_CARDS = {
    "A100": _Card(9.7e12, 19.5e12, 2.04e12),
    "H100": _Card(34e12, 67e12, 3.35e12),
    "T4": _Card(0.25e12, 8.1e12, 0.32e12),
    "RTX 4090": _Card(1.29e12, 82.6e12, 1.01e12),
}
_ESTIMATED = [
    ("A100", _PAIR),
    ("H100", _PAIR),
    ("T4", _PAIR),
    ("T4", _SINGLE),
    ("RTX 4090", _SINGLE),
]
_LAUNCH = 5e-6  # seconds; an assumption
_OF_PEAK = 0.5  # of the arithmetic and of the bandwidth; another


def _estimate(card: _Card, program: Figures, lanes: Occupancy) -> dict[str, float]:
    """Nothing on the card is taken to overlap. The host finishes one batch during the next."""
    cost = program.everything
    operations = 2 * (cost.double / card.double + cost.single / card.single)
    seconds = {
        "launches, s": _LAUNCH * cost.launches * BLOCKS * STEPS * lanes.rounds,
        "arithmetic, s": operations * lanes.lane_steps / _OF_PEAK,
        "memory, s": cost.traffic * lanes.lane_steps / (_OF_PEAK * card.bandwidth),
    }
    on_card = sum(seconds.values())
    later = max(on_card, lanes.host_seconds / 2) + lanes.host_seconds / 2
    return seconds | {
        "members per second, on the card": _MEMBERS / on_card,
        "first answer, s": program.seconds + later,
        "later answer, s": later,
    }


def _on_cpu() -> dict[str, object]:
    """Measured on a part of the members, and scaled up."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        grids.swept(grids.random_members(_ON_CPU), device="cpu")
        seconds.append(time.perf_counter() - began)
    first, second = seconds
    later = second * _MEMBERS / _ON_CPU
    return {"first answer, s": first - second + later, "later answer, s": later}


def _row(name: str, found: Figures) -> dict[str, object]:
    return {
        "program": name,
        "compiling, CPU s": found.seconds,
        "launches per step": found.everything.launches,
        "bytes per step": found.everything.traffic,
        "float64 per step": found.everything.double,
        "float32 per step": found.everything.single,
        "registers": found.registers,
        "bytes spilled": found.spilled,
        "bytes per member": found.memory,
    }


@click.command()
@click.option("--all", "everything", is_flag=True, help="Also networks.")
def main(everything: bool) -> None:
    harness.FOLDER.mkdir(parents=True, exist_ok=True)
    on_cpu, programs = _on_cpu(), _PROGRAMS | _FURTHER if everything else _PROGRAMS
    found = {
        name: figures(*program, harness.FOLDER / f"card-{number}.hlo")
        for number, (name, program) in enumerate(programs.items())
    }
    lanes = {_PAIR: occupancy(_MEMBERS, "8.0"), _SINGLE: occupancy(_MEMBERS, "7.5")}
    faults = {
        "a pair's step kernel spills registers": found[_PAIR].spilled or found[_SINGLE].spilled,
        "the step loop in single precision holds float64": found[_SINGLE].step_loop.double,
        "the count of arithmetic finds none": not found[_PAIR].step_loop.double,
    }
    tables = {
        "Compiled for an A100, or in single precision a T4": [_row(*x) for x in found.items()],
        "A million pairs, in rehearsal": [{"program": k} | x._asdict() for k, x in lanes.items()],
        "A million pairs on this machine's CPU": [on_cpu],
        "ESTIMATES for a million pairs; no card has been timed": [
            {"card": card, "program": name} | _estimate(_CARDS[card], found[name], lanes[name])
            for card, name in _ESTIMATED
        ],
    }
    harness.publish("gpu", harness.machine(), tables)
    if failed := [name for name, fault in faults.items() if fault]:
        sys.exit(f"Failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
