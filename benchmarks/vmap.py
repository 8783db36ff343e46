"""A sweep as JAX users write it, on one device and sharded over the cores, beside `sweep`."""

from collections.abc import Callable
from typing import Any

from . import grids, peers
from .harness import Tables, race, ratio

_MEMBERS = 16_384


def job(members: peers.Members, sharded: bool) -> Callable[[], Any]:
    import jax

    import jaxstirling as js

    if sharded:
        jax.config.update("jax_num_cpu_devices", peers.CORES)

    function = jax.vmap(lambda row: js.average(js.System(row[1:], row[0])).efficiency)
    rows = members.parameters.T
    if sharded:
        mesh, across = jax.make_mesh((jax.device_count(),), ("member",)), jax.P("member")
        function = jax.shard_map(function, mesh=mesh, in_specs=across, out_specs=across)
        rows = jax.device_put(
            rows[: len(rows) // mesh.size * mesh.size], jax.NamedSharding(mesh, across)
        )
    compiled = jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512})
    return lambda: jax.device_get(compiled(rows))


def run(rounds: int) -> Tables:
    members = grids.random_members(_MEMBERS)
    contenders = {
        "`sweep`": (grids.jaxstirling_job, members),
        "`jit(vmap(average))`": (job, members, False),
        "the same under `shard_map`": (job, members, True),
    }
    timings = race(contenders, rounds)
    rows = [
        {
            "form": name,
            "µs per member": 1e6 * timing.median / _MEMBERS,
            "time over `sweep`'s": ratio(timing, timings["`sweep`"]),
            "first run, s": timing.first,
        }
        for name, timing in timings.items()
    ]
    return {"Random members of the standard ranges": rows}
