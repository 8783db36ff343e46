"""Step a parameter there and back, each step starting where the last one ended."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import InputError
from ...ensemble.backends.local import evaluate
from ...ensemble.members.family import Description, family_of
from ...ensemble.members.grid import Grid, require_room
from ...ensemble.output import dataset, provenance
from ...ensemble.output.columns import Columns
from ...model.starts import Start
from ...model.state import State
from ...model.system import System
from ...model.trig import TURN
from ...runtime.entry import entry_point
from ...runtime.progress import report
from ...solve.averaging.regime import Regime
from ...solve.options import checked_options
from ...solve.stepping.beat import at_widest

if TYPE_CHECKING:
    import xarray as xr


@entry_point
def hysteresis(
    system: System | Description,
    start: str | Sequence[str] | State = "drifting",
    rtol: float = 1e-6,
    *,
    max_steps: int | None = None,
    step: str | None = None,
    progress: bool | None = None,
    **parameters: ArrayLike,
) -> "xr.Dataset":
    """The forward process along one axis, then the backward process from where that ended.

    A drifting pair's coupling is changed when its cranks are opposed. A sudden rise of K at
    any other moment deepens the well that they are in, and can lock them a step early.

    Args:
        system: A `System`, or a `Rig` to work in SI units.
        start: Where the first step begins. A list of names runs as a batch.
        rtol, max_steps: As for `average`.
        step: The axis to step along. The default is the first one given.
        progress: As for `sweep`.
        **parameters: As for `sweep`. Axes other than the stepped one run as a batch.

    Returns:
        A dataset like that of `sweep`, whose first dimension is `direction`.

    >>> ds = js.hysteresis(js.System(), coupling=[0, 2e-5, 6e-5])
    >>> (ds.regime == js.Regime.LOCKED).values.tolist()
    [[False, False, True], [False, True, True]]
    """
    options, family = checked_options(rtol, max_steps), family_of(system)
    given = Grid(family, parameters, start)
    axes = given.axes
    step = step or next(iter(axes), None)
    if step not in axes or step == "start" or axes[step].ndim != 1:
        raise InputError(
            "hysteresis needs an axis of one dimension to step, such as coupling=[0, 2e-5, 4e-5]; "
            f"got step={step!r} and the axes {list(axes)}"
        )
    others = {name: value for name, value in parameters.items() if name != step}
    grid = Grid(family, {step: axes[step]} | others, start)
    if grid.size != given.size:
        raise InputError(f"{step} is stepped, so it needs one dimension that no other axis shares")
    require_room(2 * grid.size, family.engines)
    count = len(axes[step])
    width = grid.size // count
    found: list[Columns] = []
    state = None  # This is kept in the user's units, since a rig's own units change with ΔT.
    visits = [*range(count), *reversed(range(count))]
    for position in visits:
        batch, begin, units = grid.members(position * width + np.arange(width))
        if state is not None:
            begin = _onward(State(state.theta, state.omega / units.speed), begin)
        columns = evaluate(batch, begin, options)
        state = State(columns["final_theta"], columns["final_omega"])
        drifting = columns["regime"] == Regime.DRIFTING
        if step == "coupling" and family.engines == 2 and drifting.any():
            beat = TURN / np.where(drifting, np.ptp(columns["omega"], axis=0), np.inf)
            state = jax.device_get(at_widest(batch, state, beat))
        state = State(state.theta, state.omega * units.speed)
        found.append(dataset.in_user_units(columns, units))
        report(len(found) / len(visits))

    found[count:] = reversed(found[count:])
    columns = {name: np.concatenate([part[name] for part in found], -1) for name in found[0]}
    return dataset.assemble(
        "hysteresis",
        dataset.variables(columns, {"direction": 2, **grid.sizes}, family),
        {"direction": ("direction", ["forward", "backward"]), **grid.coordinates()},
        family,
        provenance.described(grid, options) | {"step": step},
    )


def _onward(state: State, afresh: Start) -> Start:
    """Go on from a state. A member that has failed has none, and starts afresh."""
    lost = np.isnan(state.omega).any(0)
    merged = jax.tree.map(lambda first, latest: np.where(lost, first, latest), afresh.state, state)
    return Start(afresh.named & lost, afresh.locked, merged)
