"""The benchmark grids, their reference values, and jaxstirling's run over them."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import peers
from .harness import remembered


class Grid(NamedTuple):
    coupling: np.ndarray
    load: np.ndarray  # of either engine
    start: str

    def members(self) -> peers.Members:
        mesh = np.meshgrid(self.coupling, self.load, self.load, indexing="ij")
        return peers.Members(np.reshape(mesh, (3, -1)), self.start)

    def sweep(self, **options: Any) -> Any:
        import jaxstirling as js

        axes = {"coupling": self.coupling, "load1": self.load, "load2": self.load}
        return js.sweep(js.System(), self.start, **axes | options)


def standard(points: int = 16) -> Grid:
    return Grid(np.linspace(0, 6e-5, points), np.linspace(0, 4e-5, points), "drifting")


LOCKED = Grid(np.linspace(2.5e-5, 6e-5, 16), np.linspace(0, 4e-5, 32), "locked")


def random_members(count: int) -> peers.Members:
    """Seeded draws from the standard ranges."""
    from jaxstirling.ensemble.benchmark import standard_draws

    return peers.Members(np.array(list(standard_draws(count).values())), "drifting")


def sample(size: int, count: int) -> np.ndarray:
    """The same random members every time."""
    return np.sort(np.random.default_rng(0).permutation(size)[:count])


def subset(members: peers.Members, count: int) -> peers.Members:
    chosen = sample(members.parameters.shape[1], count)
    return members._replace(parameters=members.parameters[:, chosen])


def reference(members: peers.Members, settle: float, window: float) -> np.ndarray:
    """ω1, ω2 and heat from a long Taylor run at tolerance 1e-14, kept on disk for next time."""
    return remembered(_taylor_means, members, settle, window)


def _taylor_means(members: peers.Members, settle: float, window: float) -> np.ndarray:
    return peers.heyoka_runner(1e-14, sharpness=2)(members, settle, window)


def swept(
    members: peers.Members, network: str | None = None, engine: Any = None, **options: Any
) -> Any:
    """`js.sweep` over a list of members."""
    import jaxstirling as js

    coupling, *loads = members.parameters
    axes = {f"load{number}": load for number, load in enumerate(loads, 1)}
    system = js.System(np.zeros(len(loads)), 0.0, engine or js.Engine(), network)
    return js.sweep(system, members.start, grid=False, coupling=coupling, **axes | options)


def means_of(result: Any) -> np.ndarray:
    """A sweep's speeds and heat, laid out like the peers'."""
    return np.vstack(
        [
            result["omega"].values.reshape(-1, result.sizes["engine"]).T,
            result["heat"].values.ravel(),
        ]
    )


def errors(means: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return abs(means / truth - 1).max(0)


def jaxstirling_job(work: Grid | peers.Members, source: str | None = None) -> Callable[[], Any]:
    """`source` is a checkout to take the package from, in place of the installed one."""
    if source:
        sys.path.insert(0, source)

    def job() -> tuple[np.ndarray, np.ndarray]:
        result = work.sweep() if isinstance(work, Grid) else swept(work)
        return means_of(result), result["converged"].values.ravel()

    return job
