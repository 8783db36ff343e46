"""Check the GPU path against its limits, and estimate its speed. No card is needed."""

import os
import sys
from typing import NamedTuple

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAXSTIRLING_CACHE="off")

import click
import numpy as np

import jaxstirling as js
from jaxstirling.solve.averaging.rounds import BLOCKS
from jaxstirling.solve.options import Options
from jaxstirling.solve.stepping.stepper import STEPS

from .. import harness
from .compiling import Figures, figures
from .occupancy import Occupancy, occupancy

_MEMBERS, _SCALE = 10**6, 32
_PAIR, _GRADIENTS = "a pair", "a pair, three derivatives"
_PROGRAMS = {
    _PAIR: (js.System(), Options()),
    _GRADIENTS: (js.System(), Options(gradients=("load", "coupling"))),
}
_FURTHER = {
    "a pair, single precision": (js.System(), Options(1e-3, precision="single")),
    "a ring of 4": (js.System(np.zeros(4), network="ring"), Options()),
    "a ring of 100": (js.System(np.zeros(100), network="ring"), Options()),
    "100, all-to-all": (js.System(np.zeros(100)), Options()),
}


class _Card(NamedTuple):
    """From NVIDIA's data sheets."""

    flops: float  # in double precision without tensor cores, counting a multiply-add as two
    bandwidth: float  # bytes per second


_CARDS = {
    "A100": _Card(9.7e12, 2.04e12),
    "H100": _Card(34e12, 3.35e12),
    "T4": _Card(0.25e12, 0.32e12),
}
_LAUNCH = 5e-6  # seconds; an assumption
_OF_PEAK = 0.5  # of the arithmetic and of the bandwidth; another


def _estimate(card: _Card, pair: Figures, schedule: Occupancy) -> dict[str, float]:
    """Nothing is taken to overlap. The observations are taken to add half to the arithmetic."""
    seconds = {
        "launches, s": _LAUNCH * pair.everything.launches * BLOCKS * STEPS * schedule.rounds,
        "arithmetic, s": 1.5 * pair.arithmetic * schedule.lane_steps / (_OF_PEAK * card.flops / 2),
        "memory, s": pair.everything.traffic * schedule.lane_steps / (_OF_PEAK * card.bandwidth),
    }
    return seconds | {"members per second": _MEMBERS / sum(seconds.values())}


def _row(name: str, found: Figures) -> dict[str, object]:
    return {
        "program": name,
        "launches per step, step loop": found.step_loop.launches,
        "launches per step, all": found.everything.launches,
        "bytes per step, step loop": found.step_loop.traffic,
        "bytes per step, all": found.everything.traffic,
        "registers": found.registers,
        "bytes spilled": found.spilled,
        "compiling, s": found.seconds,
        "bytes per member": found.memory,
    }


@click.command()
@click.option("--all", "everything", is_flag=True, help="Also networks and single precision.")
def main(everything: bool) -> None:
    harness.FOLDER.mkdir(parents=True, exist_ok=True)
    programs = _PROGRAMS | _FURTHER if everything else _PROGRAMS
    found = {
        name: figures(*program, _MEMBERS, harness.FOLDER / f"a100-{number}.hlo")
        for number, (name, program) in enumerate(programs.items())
    }
    pair, schedule = found[_PAIR], occupancy(_MEMBERS, _SCALE)
    limits = {
        "launches per step, in the step loop": (pair.step_loop.launches, 0.3),
        "launches per step, everything included": (pair.everything.launches, 0.5),
        "the same with three derivatives": (found[_GRADIENTS].everything.launches, 2),
        "bytes per step and member, in the step loop": (pair.step_loop.traffic, 150),
        "bytes spilled in the step kernel": (pair.spilled, 0),
        "share of the steps that is not useful": (1 - schedule.useful_share, 0.3),
    }
    tables = {
        "Compiled for an A100": [_row(*each) for each in found.items()],
        "A million pairs": [schedule._asdict()],
        "ESTIMATES for a million pairs; no card has been timed": [
            {"card": name} | _estimate(card, pair, schedule) for name, card in _CARDS.items()
        ],
        "Limits, for a pair": [
            {"figure": name, "found": float(value), "at most": float(most)}
            for name, (value, most) in limits.items()
        ],
    }
    harness.publish("gpu", harness.machine(), tables)
    if missed := [name for name, (value, most) in limits.items() if not value <= most]:
        sys.exit(f"Over the limit: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
