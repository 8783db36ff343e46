"""The cost, error and memory of the efficiency's derivatives by K and the two loads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import grids, peers
from .harness import Tables, race, ratio

_STEP = 2e-8
_POINTS = {
    "One locked pair": peers.Members(np.array([[6e-5], [8.5324e-7], [1.2799e-5]]), "locked"),
    "One drifting pair": peers.Members(np.array([[1.6e-5], [8.5324e-7], [1.2799e-5]]), "drifting"),
}


def _efficiency(means: Any, parameters: Any) -> Any:
    return (means[0] * parameters[1] + means[1] * parameters[2]) / means[2]


def _true_gradient(members: peers.Members, window: float) -> np.ndarray:
    """Fourth-order differences of long Taylor runs, of shape (parameter, member)."""
    shifts = _STEP * np.einsum("s,pd->pds", [-2, -1, 1, 2], np.eye(3))
    shifted = (members.parameters[:, None, None] + shifts[..., None]).reshape(3, -1)
    values = _efficiency(
        grids.reference(members._replace(parameters=shifted), 6e4, window), shifted
    )
    return np.einsum("s,dsm->dm", [1, -8, 8, -1], values.reshape(3, 4, -1)) / (12 * _STEP)


def point_job(method: str, members: peers.Members) -> Callable[[], Any]:
    import jax

    import jaxstirling as js

    def ours(parameters: Any) -> Any:
        return js.average(js.System(parameters[1:], parameters[0]), members.start).efficiency

    def plain(parameters: Any) -> Any:
        return _efficiency(
            peers.diffrax_means(parameters, members.initial_state()[:, 0]), parameters
        )

    point = jax.numpy.asarray(members.parameters[:, 0])
    if method == "differences":
        value, shifts = jax.jit(ours), _STEP * np.eye(3)
        return lambda: (
            value(point),
            [(float(value(point + s)) - float(value(point - s))) / (2 * _STEP) for s in shifts],
        )[1]
    function = jax.jit(
        {"value": ours, "grad": jax.value_and_grad(ours), "plain": jax.value_and_grad(plain)}[
            method
        ]
    )
    return lambda: jax.tree.leaves(jax.device_get(function(point)))[-1]


def grid_job(method: str, grid: grids.Grid) -> Callable[[], Any]:
    def job() -> Any:
        result = grid.sweep(gradients=method == "grad")
        if method == "grad":
            by_load = result["d_efficiency_d_load"].values.reshape(-1, 2).T
            return np.vstack([result["d_efficiency_d_coupling"].values.ravel(), by_load])
        if method == "differences":
            axes = {"coupling": grid.coupling, "load1": grid.load, "load2": grid.load}
            ends = [
                [
                    grid.sweep(**{name: axis + step})["efficiency"].values.ravel()
                    for step in (-_STEP, _STEP)
                ]
                for name, axis in axes.items()
            ]
            return np.diff(ends, axis=1)[:, 0] / (2 * _STEP)
        return None

    return job


def many_job(method: str, engines: int) -> Callable[[], Any]:
    import jax

    import jaxstirling as js

    def efficiency(loads: Any) -> Any:
        return js.average(js.System(loads, 6e-5 / engines), "locked").efficiency

    loads = np.random.default_rng(0).uniform(0, 2e-5, engines)
    function = jax.jit(efficiency if method == "value" else jax.value_and_grad(efficiency))
    return lambda: jax.device_get(function(loads))


_METHODS = {
    "value": "the value alone",
    "grad": "value and gradient",
    "differences": "value and central differences",
    "plain": "jax.grad through diffeqsolve",
}


def _rows(timings: dict[str, Any], error_of: Callable[[Any], Any] | None) -> list[dict[str, Any]]:
    return [
        {
            "method": _METHODS[method],
            "ms": 1e3 * timing.median,
            "time over the value's": ratio(timing, timings["value"]),
            "error": error_of(timing.result) if error_of and method != "value" else "",
            "peak MiB": timing.memory,
        }
        for method, timing in timings.items()
    ]


def run(rounds: int) -> Tables:
    tables = {}
    for title, members in _POINTS.items():
        truth = _true_gradient(members, 2e5)[:, 0]
        timings = race({method: (point_job, method, members) for method in _METHODS}, rounds)
        tables[title] = _rows(
            timings, lambda found, truth=truth: float(abs(found - truth).max() / abs(truth).max())
        )
    for title, grid in (
        ("The locked branch", grids.LOCKED),
        ("The standard grid", grids.standard()),
    ):
        members = grid.members()
        some = grids.sample(members.parameters.shape[1], 128)
        truth = _true_gradient(grids.subset(members, 128), 2e5)

        def quantiles(found: np.ndarray, some: np.ndarray = some, truth: np.ndarray = truth) -> str:
            error = np.nan_to_num(
                abs(found[:, some] - truth).max(0) / abs(truth).max(0), nan=np.inf
            )
            return "median {:.0e}, 90% below {:.0e}".format(
                *np.quantile(error, [0.5, 0.9], method="higher")
            )

        methods = ("value", "grad", "differences")
        tables[title] = _rows(
            race({method: (grid_job, method, grid) for method in methods}, rounds), quantiles
        )
    timings = race({method: (many_job, method, 100) for method in ("value", "grad")}, rounds)
    return tables | {"100 locked engines, by all their loads": _rows(timings, None)}
