"""The couplings at which locking and drifting end."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..._checks import InputError, require_x64
from ...ensemble.backends.local import evaluate
from ...ensemble.members.family import Description, family_of
from ...ensemble.members.grid import Grid, require_room
from ...ensemble.output import dataset
from ...model.coupling import laplacian
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.starts import given, named_start, running_start
from ...model.state import State
from ...model.system import System
from ...runtime.entry import entry_point
from ...runtime.threads import interruptible
from ...solve.averaging.regime import Regime
from ...solve.options import Options
from ...theory.pendulum import PendulumTransitions, pendulum_estimates
from ..regimes import turns
from .drifting import Ending, end_of_drifting
from .host import computed, meanwhile
from .search_plan import Effort, Premises
from .trials import side_by_side
from .unlocking import NOT_FOUND, Unlocking, require_joined, require_spring, unlocking

if TYPE_CHECKING:
    import xarray as xr

# The uncoupled speeds only scale the search. The budget ends the wait for the slowest of many
# engines' beats, and still covers the transient of an engine near stall.
_UNCOUPLED = Options(rtol=1e-4, max_steps=100_000)
# A crank's speed swings by about ripple/speed over a turn. The fast start adds this many of those,
# so that it is fast enough whatever the angle.
_RIPPLES = 3


@entry_point
def transitions(system: System | Description, **parameters: ArrayLike) -> "xr.Dataset":
    """K_bd, below which the engines cannot stay locked, and K_fd, above which they cannot drift.

    K_bd is where the locked orbit folds, or loses its stability. K_fd is bracketed by runs from
    many starts, whose drifting motions are followed upward, the resonant ones too.

    Args:
        system: A `System` or `Rig` of two engines or more, on any connected network. Its own
            coupling is not used. Its coupling law must depend on the angle.
        **parameters: Any but `coupling`, as for `sweep`.

    Returns:
        A dataset with `backward` (K_bd) and `forward` (K_fd), each with a bracket, as `_lower` and
        `_upper`, and for the sine the driven pendulum's `_estimate`. The drifting start drifted at
        every coupling tried up to `forward_lower`, and at none from `forward_start` on. Above
        `forward_upper` no start did. `speed_ratio` is that of the fastest engine to the slowest
        in the last drifting motion. `backward_kind` is "fold", "period_doubling", "torus" or
        "branch_point"; "none" if K_bd is 0, and "unknown" if it is NaN. `status` is:

        - "bistable": both motions exist between the two.
        - "resonant": the last drifting motion keeps its speeds in a ratio of small whole numbers.
          Within the bracket, locking and drifting may alternate as K grows.
        - "no_hysteresis": the two coincide.
        - "always_locked": the engines have one speed uncoupled, and both are 0.
        - "stalls": an engine stalls, uncoupled or where drifting ends. What does not exist is NaN.
        - "unresolved": the engines turn, but a transition was not found and is NaN. Only
          then is `converged` false.

    >>> found = js.transitions(js.System())
    >>> print(f"{found.backward:.6e} {found.forward:.3e} {found.status.item()}")
    5.973445e-06 4.152e-05 bistable
    """
    require_x64()
    family = family_of(system)
    require_joined(family, "transitions")
    require_spring(family, "transitions")
    if "coupling" in parameters:
        raise InputError("transitions finds the coupling, so it takes no value of it")
    grid = Grid(family, parameters)
    require_room(grid.size, family.engines)
    batch, _, units = grid.everyone()
    batch = batch.replace(coupling=np.zeros_like(batch.coupling))
    running = given(computed(running_start, batch))
    with meanwhile(lambda: evaluate(batch, running, _UNCOUPLED)) as uncoupled:
        estimates = interruptible(pendulum_estimates)(batch)
        backward = [unlocking(_member(batch, member)) for member in range(batch.members)]
    free = uncoupled.result()
    for member in np.flatnonzero(free["regime"] == Regime.FAILED):
        backward[member] = NOT_FOUND
    searches = {
        member: end_of_drifting(known)
        for member, known in enumerate(_premises(batch, free["omega"], backward, estimates))
        if turns(free["regime"][member])
    }
    endings = side_by_side(batch, searches)
    forward = [
        endings.get(member, Ending(stalls=regime == Regime.STALLED))
        for member, regime in enumerate(free["regime"])
    ]

    couplings: dict[str, tuple[ArrayLike, str]] = {
        "backward": ([each.coupling for each in backward], "K_bd, the end of locking"),
        "backward_lower": ([each.lower for each in backward], "lower bound of K_bd"),
        "backward_upper": ([each.upper for each in backward], "upper bound of K_bd"),
        "forward": ([each.coupling for each in forward], "K_fd, the end of drifting"),
        "forward_lower": ([each.lower for each in forward], "lower bound of K_fd"),
        "forward_upper": ([each.upper for each in forward], "upper bound of K_fd"),
        "backward_estimate": (estimates.backward, "K_bd of the driven pendulum"),
        "forward_estimate": (estimates.forward, "K_fd of the driven pendulum"),
        "forward_start": ([each.from_start for each in forward], "K_fd of the drifting start"),
    }
    found = {
        name: (np.array(values, float) * units.torque, about, "torque")
        for name, (values, about) in couplings.items()
    }
    ratios, kinds = [each.speed_ratio for each in forward], [each.kind for each in backward]
    status = np.array([*map(_status, backward, forward)], object)
    found |= {
        "speed_ratio": (np.array(ratios), "ratio of the speeds where drifting ends", ""),
        "backward_kind": (np.array(kinds, object), "bifurcation that ends locking", ""),
        "status": (status, "kind of transition", ""),
        "converged": (status != "unresolved", "every transition that exists was found", ""),
    }
    found = {name: (x.reshape(grid.shape), about, unit) for name, (x, about, unit) in found.items()}
    return dataset.assemble(
        "transitions",
        dataset.described_variables(found, tuple(grid.sizes), family),
        grid.coordinates(without=("coupling",)),
        family,
        {"rtol": Effort.of(family.engines).rtol},
    )


def _member(batch: Batch, member: int) -> Batch:
    return batch.map(lambda leaf: leaf[..., member : member + 1])


def _drifting_start(batch: Batch) -> State:
    return named_start(batch, jnp.zeros(1, bool))


def _premises(
    batch: Batch,
    free: Float[np.ndarray, "engine member"],
    backward: list[Unlocking],
    estimates: PendulumTransitions,
) -> Iterator[Premises]:
    scales = computed(Scales.of, batch)
    drifting = computed(_drifting_start, batch)
    fastest = abs(free).max(0)
    swing = scales.ripple / np.maximum(fastest, scales.libration)
    boost = np.sign(free) * (np.ptp(free, axis=0) / 2 + _RIPPLES * swing)
    fast = State(drifting.theta, free + np.where(abs(free) == fastest, boost, 0))
    degrees = abs(laplacian(batch.network, batch.engines).diagonal())
    stiffness = np.broadcast_to(computed(Batch.law_sizes, batch).stiffness, batch.members)
    for member, forward in enumerate(np.asarray(estimates.forward)):
        yield Premises(
            free_speeds=free[:, member],
            degrees=degrees * stiffness[member],
            damping=float(scales.damping[member]),
            backward=backward[member].coupling,
            estimate=forward,
            drifting_start=State(drifting.theta[:, [member]], drifting.omega[:, [member]]),
            fast_start=State(fast.theta[:, [member]], fast.omega[:, [member]]),
        )


def _status(backward: Unlocking, forward: Ending) -> str:
    if forward.stalls:
        return "resonant" if forward.resonant else "stalls"
    if np.isnan(backward.coupling + forward.coupling):
        return "unresolved"
    if forward.resonant:
        return "resonant"
    if forward.coupling == 0:
        return "always_locked"
    return "no_hysteresis" if forward.coupling <= backward.coupling else "bistable"
