"""Compile the real programs for an A100 that is not there, and read figures from the code."""

import re
import subprocess
import tempfile
import time
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import jaxstirling as js
from jaxstirling.ensemble.backends import devices, local
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.starts import checked_start
from jaxstirling.solve.averaging.rounds import BLOCKS
from jaxstirling.solve.batching import backend, platforms
from jaxstirling.solve.options import Options
from jaxstirling.solve.program import one_pass
from jaxstirling.solve.stepping.stepper import STEPS

from .kernels import Cost, Program

# NVIDIA's specifications of the A100-SXM4-80GB, under the names of XLA's GpuDeviceInfoProto.
_A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    **{f"thread_dim_limit_{axis}": n for axis, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{axis}": 2**31 - 1 if axis == "x" else 2**16 - 1 for axis in "xyz"},
}


class Figures(NamedTuple):
    """Costs are per step, and traffic is per lane too."""

    step_loop: Cost
    everything: Cost  # a whole round of the wide pool
    registers: int
    spilled: int  # bytes
    arithmetic: float  # double-precision instructions per step and lane, in the step kernel
    seconds: float  # to trace and compile
    memory: float  # bytes per member of a chunk


def a100() -> jax.Device:
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    text = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }}'
    return topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=text
    ).devices[0]


def figures(system: js.System, options: Options, members: int, keep: Path) -> Figures:
    """Of the program that a sweep of so many members runs. Its HLO text goes to `keep`."""
    card, engines = a100(), len(system.loads)
    chosen = platforms.for_device(card)
    capacity = devices.accelerator_capacity(engines, options, members, _A100["device_memory_size"])
    problem = local.padded(Batch.of(system), checked_start("drifting", engines), options, capacity)
    lanes = chosen.schedule(backend.Workload(engines, capacity)).widths[0]
    place = jax.sharding.make_single_device_sharding(card)
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), problem)
    with tempfile.TemporaryDirectory() as dump, backend.in_force(chosen):
        began = time.perf_counter()
        lowered = jax.jit(lambda problem: one_pass(problem, options.solver)).lower(types)
        dumps = {"xla_dump_to": dump, "xla_dump_emitter_re": "ptx", "xla_dump_hlo_as_text": False}
        compiled = lowered.compile(chosen.compiler_options(engines * lanes) | dumps)
        seconds = time.perf_counter() - began
        keep.write_text(compiled.as_text())
        program = Program(compiled.as_text())
        # The step loop is the one with the most steps' traffic. The pool's encloses that over the
        # blocks, and between them is the one that takes a second motion through where needed.
        counted = [loops for loops in program.loops(program.entry) if loops[-1].trips]
        *_, pool, _, _, steps = max(
            (loops for loops in counted if len(loops) > 1 and loops[-2].trips == BLOCKS),
            key=lambda loops: program.iteration(loops[-1]).traffic * loops[-1].trips,
        )
        registers, spilled, instructions = _assembled(Path(dump), program.kernels(steps)[0].name)

    def per_step(cost: Cost, count: float) -> Cost:
        return Cost(cost.launches / count, cost.traffic / count / lanes)

    held = compiled.memory_analysis()
    memory = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    return Figures(
        step_loop=per_step(program.iteration(steps), STEPS / steps.trips),
        everything=per_step(program.iteration(pool), BLOCKS * STEPS),
        registers=registers,
        spilled=spilled,
        arithmetic=instructions * steps.trips / STEPS,
        seconds=seconds,
        memory=memory / capacity,
    )


def _assembled(dump: Path, fusion: str) -> tuple[int, int, int]:
    """A kernel's registers and spilled bytes, from NVIDIA's assembler, and its arithmetic."""
    name = fusion.replace(".", "_")
    path = next(file for file in dump.rglob("*.ptx") if f".entry {name}(" in file.read_text())
    ptxas = distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc/bin/ptxas")
    command = [ptxas, "-v", "-arch=sm_80", f"--entry={name}", path, "-o", dump / "kernel.cubin"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    code = path.read_text().split(f".entry {name}(")[1].split(".entry ")[0]
    return (
        int(re.search(r"Used (\d+) registers", report)[1]),
        int(np.sum(np.array(re.findall(r"(\d+) bytes spill", report), int))),
        len(re.findall(r"^\s+(?:add|sub|mul|fma|div|rcp|cvt\.rni)\S*\.f64", code, re.MULTILINE)),
    )
