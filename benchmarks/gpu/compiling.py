"""Compile the real programs for cards that are not there, and read figures from the code."""

import dataclasses
import os
import re
import subprocess
import tempfile
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies

import jaxstirling as js
from jaxstirling.ensemble.backends.local import Chunk
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.starts import checked_start
from jaxstirling.runtime.devices import Processor
from jaxstirling.solve import driver, layout
from jaxstirling.solve.averaging.rounds import BLOCKS
from jaxstirling.solve.options import Options
from jaxstirling.solve.stepping.stepper import STEPS

from .kernels import Cost, Program

# NVIDIA's specifications, under the names of XLA's GpuDeviceInfoProto.
_EVERY_CARD = {
    "fpus_per_core": 64,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    **{f"thread_dim_limit_{axis}": n for axis, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{axis}": 2**31 - 1 if axis == "x" else 2**16 - 1 for axis in "xyz"},
}
_TARGETS = {
    "A100": {
        "cuda_compute_capability": "{ major: 8 minor: 0 }",
        "core_count": 108,
        "clock_rate_ghz": 1.41,
        "threads_per_core_limit": 2048,
        "shared_memory_per_block_optin": 163 * 2**10,
        "shared_memory_per_core": 164 * 2**10,
        "l2_cache_size": 40 * 2**20,
        "device_memory_size": 80 * 2**30,
        "memory_bandwidth": 2039 * 10**9,
    },
    "T4": {
        "cuda_compute_capability": "{ major: 7 minor: 5 }",
        "core_count": 40,
        "clock_rate_ghz": 1.59,
        "threads_per_core_limit": 1024,
        "shared_memory_per_block_optin": 64 * 2**10,
        "shared_memory_per_core": 64 * 2**10,
        "l2_cache_size": 4 * 2**20,
        "device_memory_size": 16 * 2**30,
        "memory_bandwidth": 320 * 10**9,
    },
}


class Figures(NamedTuple):
    """Costs are per step, and all but the launches are per lane too."""

    step_loop: Cost
    everything: Cost  # a whole round of the wide pool
    registers: int
    spilled: int  # bytes
    seconds: float  # of the CPU, to trace and compile
    memory: float  # bytes per member


def absent_card(name: str) -> jax.Device:
    fields = " ".join(f"{key}: {value}" for key, value in (_EVERY_CARD | _TARGETS[name]).items())
    text = f'platform_name: "CUDA" device_description_str: "{name}" gpu_device_info {{ {fields} }}'
    return topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=text
    ).devices[0]


def figures(card: str, system: js.System, options: Options, keep: Path) -> Figures:
    """Of the program that a sweep runs on a card. Its HLO text goes to `keep`."""
    capability = ".".join(re.findall(r"\d+", _TARGETS[card]["cuda_compute_capability"]))
    processor, engines = Processor(absent_card(card), True, capability), len(system.loads)
    chosen = layout.for_processor(processor)
    capacity, lanes = chosen.capacity(engines), chosen.lanes(engines)
    problem, _ = Chunk(Batch.of(system), checked_start("drifting", engines)).problem(options)
    shipped = driver.program_for(processor, problem, options.method, capacity)
    with tempfile.TemporaryDirectory() as dump:
        began = sum(os.times()[:4])  # of this process and of its children
        dumps = {"xla_dump_to": dump, "xla_dump_emitter_re": "ptx", "xla_dump_hlo_as_text": False}
        compiled = shipped.lowered().compile(dict(shipped.options) | dumps)
        seconds = sum(os.times()[:4]) - began
        keep.write_text(compiled.as_text())
        program = Program(compiled.as_text())
        # The step loop is the one with the most steps' traffic. The pool's encloses that over the
        # blocks, and between them is the one that takes a second motion through where needed.
        counted = [loops for loops in program.loops(program.entry) if loops[-1].trips]
        *_, pool, _, _, steps = max(
            (loops for loops in counted if len(loops) > 1 and loops[-2].trips == BLOCKS),
            key=lambda loops: program.iteration(loops[-1]).traffic * loops[-1].trips,
        )
        registers, spilled = _assembled(Path(dump), program.kernels(steps)[0].name, capability)

    def per_step(cost: Cost, count: float) -> Cost:
        return dataclasses.replace(cost * (1 / (count * lanes)), launches=cost.launches / count)

    held = compiled.memory_analysis()
    memory = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    return Figures(
        step_loop=per_step(program.iteration(steps), STEPS / steps.trips),
        everything=per_step(program.iteration(pool), BLOCKS * STEPS),
        registers=registers,
        spilled=spilled,
        seconds=seconds,
        memory=memory / capacity,
    )


def _assembled(dump: Path, fusion: str, capability: str) -> tuple[int, int]:
    """A kernel's registers and spilled bytes, from NVIDIA's assembler."""
    name = fusion.replace(".", "_")
    path = next(file for file in dump.rglob("*.ptx") if f".entry {name}(" in file.read_text())
    ptxas = distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc/bin/ptxas")
    target = f"-arch=sm_{capability.replace('.', '')}"
    command = [ptxas, "-v", target, f"--entry={name}", path, "-o", path.with_suffix(".cubin")]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    spills = re.findall(r"(\d+) bytes spill", report)
    return int(re.search(r"Used (\d+) registers", report)[1]), sum(map(int, spills))
