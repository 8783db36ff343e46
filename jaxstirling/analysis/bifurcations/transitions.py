"""The couplings at which locking and drifting end."""

from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import InputError, require_x64
from ...ensemble.backends.local import evaluate
from ...ensemble.members.family import Description, family_of
from ...ensemble.members.grid import Grid, require_room
from ...ensemble.output import dataset
from ...model.starts import given, running_start
from ...model.system import System
from ...runtime.entry import entry_point
from ...runtime.progress import report
from ...runtime.threads import interruptible
from ...solve.averaging.regime import Regime
from ...solve.options import Options
from ...theory.pendulum import pendulum_estimates
from ..host import computed
from ..regimes import turns
from .drifting import Ending, end_of_drifting
from .trials import Effort, SearchPlan, side_by_side
from .unlocking import NOT_FOUND, Unlocking, require_joined, require_spring, unlocking

if TYPE_CHECKING:
    import xarray as xr

# The uncoupled speeds only set the scale of the search, so rough ones will do. The budget covers
# the transient of an engine near stall, but does not wait for the slowest beat among many engines.
_UNCOUPLED = Options(rtol=1e-4, max_steps=100_000)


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
    report(doing="finding where locking ends")
    free = evaluate(batch, given(computed(running_start, batch)), _UNCOUPLED)
    estimates = interruptible(pendulum_estimates)(batch)
    backward, plans = [], {}
    for member, estimate in enumerate(np.asarray(estimates.forward)):
        one, regime = batch.map(itemgetter(np.s_[..., [member]])), free["regime"][member]
        backward.append(NOT_FOUND if regime == Regime.FAILED else unlocking(one))
        if turns(regime):
            speeds = free["omega"][:, member]
            plans[member] = SearchPlan(one, speeds, backward[-1].coupling, estimate)
    endings = side_by_side(batch, end_of_drifting, plans)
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
