"""Which starts lead to locking: a map of them for a pair, and a random sample for any number."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import InputError, real_axis, real_number, require, whole_number
from ...ensemble.backends.local import evaluate
from ...ensemble.members.family import Description, family_of
from ...ensemble.members.grid import Grid, require_room
from ...ensemble.output import dataset, provenance
from ...model.scales import Scales
from ...model.starts import common_motion, given
from ...model.state import State
from ...model.system import System
from ...model.trig import TURN
from ...runtime.entry import entry_point
from ...solve.averaging.regime import Regime
from ...solve.options import checked_options
from ..host import computed

if TYPE_CHECKING:
    import xarray as xr

_POINTS = 48  # A map has this many along each axis. A pair's spiral basins show from about 30.
_SAMPLES = 256  # This many starts give a share to ±0.03.


@entry_point
def basins(
    system: System | Description,
    *,
    rtol: float = 1e-6,
    max_steps: int | None = None,
    phase_difference: ArrayLike | None = None,
    speed_difference: ArrayLike | None = None,
    samples: int | None = None,
    speed_range: float | None = None,
    seed: int = 0,
    **parameters: ArrayLike,
) -> "xr.Dataset":
    """Run many starts about the quasilinear locked speed Ω, and count those that lock.

    A pair's starts form a map, θ = (π, π − d) and ω = Ω ± v/2. For any other number of engines, or
    with `samples`, they are drawn at random: each angle from the whole circle, and each speed from
    Ω ± `speed_range`. Every member gets the same draws. A lone engine counts as locked if it keeps
    turning.

    Args:
        system: A `System` or `Rig`.
        rtol, max_steps: As for `average`.
        phase_difference: A map's values of d. The default is 48 round the circle.
        speed_difference: A map's values of v. The default is 48, between ±2 times the default
            `speed_range`.
        samples: How many starts to draw. The default is 256.
        speed_range: The default is wide enough for locked and drifting motion at every coupling.
            For a lone engine it reaches down to rest.
        seed: Of the draws.
        **parameters: As for `sweep`; usually `coupling`.

    Returns:
        A dataset like that of `sweep`, and `locked_share`: the share of the starts that lock,
        which depends on the range of their speeds. A map has the two further dimensions. A
        sample has the dimension `sample`, its starts as `start_theta` and `start_omega`, and the
        share's standard error √(p(1 − p)/samples) as `locked_share_error`. Where the share is 0
        or 1 that is 0, and a basin smaller than about 3/samples may have been missed.

    >>> found = js.basins(js.System(), coupling=[2e-6, 6e-5], speed_difference=[-0.02, 0, 0.02])
    >>> found.locked_share.values.tolist()
    [0.0, 1.0]
    """
    options, family = checked_options(rtol, max_steps), family_of(system)
    lone = family.engines == 1
    sampled = family.engines != 2 or samples is not None
    if sampled and not (phase_difference is None and speed_difference is None):
        raise InputError(
            "phase_difference and speed_difference map the starts of a pair; "
            "drawn starts take samples and speed_range instead"
        )
    if not sampled and (speed_range is not None or seed != 0):
        raise InputError("speed_range and seed are for drawn starts; give samples as well")
    samples = whole_number("samples", _SAMPLES if samples is None else samples, least=2)
    seed = whole_number("seed", seed, least=0)
    if speed_range is not None:
        speed_range = float(real_number("speed_range", speed_range))
        require("speed_range", speed_range, lambda x: x >= 0, "zero or positive")
    grid = Grid(family, parameters)
    require_room(grid.size * (samples if sampled else 1), 3 * family.engines)

    batch, _, units = grid.everyone()
    speed, surplus, damping = computed(common_motion, batch)
    if speed_range is None:
        scales = computed(Scales.of, batch)
        spread = abs(speed) if lone else np.ptp(surplus / damping, axis=0)
        rates = np.stack([spread, scales.torsion, scales.damping])
        speed_range = float(np.max(rates.max(axis=0) * units.speed))
    # The speeds of these starts are in the user's units, and relative to the locked speed.
    if sampled:
        # Drawing start by start makes a larger sample begin with the smaller one.
        angles, speeds = np.random.default_rng(seed).random((samples, family.engines, 2)).T
        starts = State(TURN * angles, speed_range * (2 * speeds - 1))
        coords: dict[str, tuple] = {"sample": ("sample", np.arange(samples), {})}
    else:
        starts, coords = _mapped(grid, phase_difference, speed_difference, speed_range)

    count = starts.theta.shape[1]
    member = np.repeat(np.arange(grid.size), count)
    batch, _, units = grid.members(member)
    theta = np.tile(starts.theta, grid.size)
    omega = speed[member] + np.tile(starts.omega, grid.size) / units.speed
    columns = dataset.in_user_units(evaluate(batch, given(State(theta, omega)), options), units)
    sizes = grid.sizes | {name: len(values) for name, (_, values, _) in coords.items()}
    found = dataset.variables(columns, sizes, family)

    share = (columns["regime"] == Regime.LOCKED).reshape(*grid.shape, count).mean(-1)
    meaning = f"share of starts that {'keep turning' if lone else 'lock'}"
    shares = {"locked_share": (share, meaning, "")}
    attributes = provenance.described(grid, options) | {"start": "varied"}
    if sampled:
        error = np.sqrt(share * (1 - share) / count)
        shares["locked_share_error"] = (error, "standard error of that share", "")
        theta, omega = (x.T.reshape(*sizes.values(), -1) for x in (theta, omega * units.speed))
        drawn = {
            "start_theta": (theta, "starting angle in radians", ""),
            "start_omega": (omega, "starting speed", "speed"),
        }
        found |= dataset.described_variables(drawn, (*sizes, "engine"), family)
        attributes |= {"seed": seed, "speed_range": speed_range}
    found |= dataset.described_variables(shares, tuple(grid.sizes), family)
    return dataset.assemble("basins", found, grid.coordinates() | coords, family, attributes)


def _mapped(
    grid: Grid, phases: ArrayLike | None, slips: ArrayLike | None, speed_range: float
) -> tuple[State, dict[str, tuple]]:
    """The starts of a pair's map, and its two coordinates."""
    usual_phases = np.pi * np.linspace(-1, 1, 2 * _POINTS + 1)[1::2]
    usual_slips = 2 * speed_range * np.linspace(-1, 1, _POINTS)
    phase_axis = real_axis("phase_difference", usual_phases if phases is None else phases)
    slip_axis = real_axis("speed_difference", usual_slips if slips is None else slips)
    # Beside its results, each member needs memory for its start and its parameters.
    require_room(3 * grid.size * len(slip_axis) * len(phase_axis))
    slip, phase = map(np.ravel, np.meshgrid(slip_axis, phase_axis, indexing="ij"))
    about_slips = dataset.labelled("starting speed difference", "speed", grid.family)
    about_phases = {"long_name": "starting phase difference", "units": "rad"}
    coords = {
        "speed_difference": ("speed_difference", slip_axis, about_slips),
        "phase_difference": ("phase_difference", phase_axis, about_phases),
    }
    return State(np.pi - np.outer([0, 1], phase), np.outer([0.5, -0.5], slip)), coords
