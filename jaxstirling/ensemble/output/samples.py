"""The means over a noisy sweep's samples, and their standard errors.

Each member's samples are divided into groups. No sample is kept: a group leaves only its size, its
means and its sums of squared deviations, and those of a member's groups are combined at the end.
The efficiency η is the mean power P over the mean heat Q, so its standard error is that of P − ηQ,
divided by Q.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._checks import InputError
from ...model.dynamics import Batch
from ...model.starts import Start
from ...model.units import Units
from ...runtime.devices import Processor
from ...runtime.progress import waiting
from ...solve.options import Options, Sampling
from ...solve.pool import map_members
from ...solve.results import Performance
from ..members.grid import Grid
from ..members.noise import NOISE
from . import dataset, requested
from .columns import OBSERVED, Columns, for_each_member
from .requested import Requested

if TYPE_CHECKING:
    from ...solve.noisy import Sample

STANDARD_ERROR = "_standard_error"  # ends the name of a mean's absolute error
SHARES = {"locked_share": "share that never slipped", "failed_share": "share that failed"}
_RELATIVE = ("error", "power_error", "efficiency_error")
# What a picture of any noisy sweep can show, beside the standard errors.
DRAWN = (
    *(name for name in Performance._fields if name != "observed"),
    *SHARES,
    *_RELATIVE,
    "steps",
)
# The names of a group's columns, as checkpoints store them. The first two are prefixes.
_MEAN, _SQUARES, _PRODUCTS, _SIZE = "mean ", "squares ", "power times heat", "samples"
# A sweep with few members is divided into about 256 groups in all, which keep the cores busy and
# give a checkpoint something to store. A group has at least 64 samples, to fill a few SIMD vectors.
_GROUPS, _SMALLEST_GROUP = 256, 64


class Groups(NamedTuple):
    """Some groups of samples, each of one member. All but the `units` is dimensionless."""

    strength: Float[np.ndarray, "engine group"]
    stretches: Float[np.ndarray, "2 group"]  # the transient and the duration
    longest_step: Float[np.ndarray, " group"]
    seed: Int[np.ndarray, " group"]
    first: Int[np.ndarray, " group"]  # the number of the first sample
    size: Int[np.ndarray, " group"]
    units: Units


def require_fit_for_noise(settings: Options, names: list[str]) -> None:
    """Refuse the options that noise would ignore, and names that its results need."""
    usual = Options()
    for name, advice in {
        "rtol": "give more samples for a smaller error, or dt for shorter steps",
        "max_steps": "the duration decides the steps",
        "solver": "simulate(..., noise=, key=) takes one",
        "gradients": "take differences, since all members have the same noise",
        "lyapunov": "run a sweep without noise for the exponents",
    }.items():
        if vars(settings)[name] != vars(usual)[name]:
            raise InputError(f"{name} cannot be given with noise; {advice}")
    if settings.precision == "single":
        raise InputError("precision cannot be 'single' with noise, whose steps are in double")
    if taken := [name for name in names if name in SHARES or name.endswith(STANDARD_ERROR)]:
        raise InputError(f"{taken[0]!r} is the name of a result of a noisy sweep; rename it")


def numbers_per_member(engines: int, observed: int) -> int:
    """The memory that a sweep needs: two numbers a result for the groups, and three to combine."""
    return 5 * (len(Performance._fields) + len(SHARES) + engines + observed)


def described(settings: dict[str, object], sampling: Sampling) -> dict[str, object]:
    """The settings of a noisy sweep as attributes, given those that one without noise has."""
    kept = {name: x for name, x in settings.items() if name not in ("rtol", "max_steps")}
    return kept | {"solver": "Nystrom", **vars(sampling), "dt": sampling.dt or "automatic"}


def groups_per_member(grid: Grid, sampling: Sampling) -> int:
    """This does not depend on the machine, so that sums over samples round alike everywhere."""
    return max(min(_GROUPS // grid.size, sampling.samples // _SMALLEST_GROUP), 1)


def groups_at(grid: Grid, sampling: Sampling, index: np.ndarray) -> tuple[Batch, Start, Groups]:
    """The groups at these indices, which run through each member's groups in turn."""
    each, ones = groups_per_member(grid, sampling), np.ones(len(index))
    member, group = np.divmod(index, each)
    first, end = (sampling.samples * number // each for number in (group, group + 1))
    batch, start, units = grid.members(member)
    units = Units(*(unit * ones for unit in units))
    noise = grid.family.merged(grid.values(member), len(index))[NOISE]
    groups = Groups(
        strength=noise * np.ones((batch.engines, 1)) * units.speed / units.torque**2,
        stretches=np.outer([sampling.transient, sampling.duration], units.speed),
        longest_step=(sampling.dt or np.inf) * units.speed,
        seed=np.full(len(index), sampling.seed),
        first=first,
        size=end - first,
        units=units,
    )
    return batch, start, groups


def group_columns(batch: Batch, start: Start, groups: Groups, processor: Processor) -> Columns:
    """Run the samples of some groups, and add them up one by one in the order of their numbers."""
    from ...solve import noisy  # it loads the solver's code, which is slow

    count, ends = len(groups.size), np.cumsum(groups.size)
    room = noisy.capacity(processor, batch.engines)
    first_runs = for_each_member(noisy.Runs(batch, start, *groups[:5]), count)
    # Deviations are taken from each group's first sample, so that their squares lose no digits.
    origins: Columns = {}
    sums: Columns = {}
    squares: Columns = {}
    products = np.zeros(count)
    for begin in range(0, ends[-1], room):
        index = np.arange(begin, min(begin + room, ends[-1]))
        group = np.searchsorted(ends, index, side="right")
        place = index - (ends - groups.size)[group]
        runs = map_members(functools.partial(np.take, indices=group, axis=-1), first_runs)
        with waiting("noise", progress=False):  # the sweep reports its own progress
            found = noisy.samples_on(processor, runs._replace(sample=runs.sample + place))
        deviations = {}
        for name, values in _named(found, Units(*(x[group] for x in groups.units))).items():
            if not begin:
                origins[name], sums[name], squares[name] = np.zeros((3, *values.shape[:-1], count))
            origins[name][..., group[place == 0]] = values[..., place == 0]
            deviations[name] = values - origins[name][..., group]
            np.add.at(sums[name].T, group, deviations[name].T)
            np.add.at(squares[name].T, group, deviations[name].T ** 2)
        np.add.at(products, group, deviations["power"] * deviations["heat"])

    size = groups.size
    columns = {_SIZE: size, _PRODUCTS: products - sums["power"] * sums["heat"] / size}
    for name, total in sums.items():
        columns[_MEAN + name] = (origins[name] * size + total) / size
        columns[_SQUARES + name] = np.maximum(squares[name] - total**2 / size, 0)
    return columns


def _named(found: "Sample", units: Units) -> Columns:
    """Each sample's results, in the user's units."""
    columns = dataset.in_user_units(found.means._asdict(), units)
    columns |= {OBSERVED + name: mean for name, mean in found.means.observed.items()}
    columns["locked_share"] = np.where(found.failed, np.nan, found.locked)
    return columns | {"failed_share": found.failed.astype(float), "steps": found.steps}


def _combined(groups: Columns, members: int) -> tuple[Columns, Columns]:
    """Each member's means and their standard errors, from its groups'."""
    groups = {
        name.replace(OBSERVED, ""): column.reshape(*column.shape[:-1], members, -1)
        for name, column in groups.items()
    }
    size = groups[_SIZE]
    samples = size.sum(-1)
    pairs = np.where(samples > 1, samples * (samples - 1.0), np.nan)
    means, offsets, squares = {}, {}, {}
    for name in (name.removeprefix(_MEAN) for name in groups if name.startswith(_MEAN)):
        means[name] = (size * groups[_MEAN + name]).sum(-1) / samples
        offsets[name] = groups[_MEAN + name] - means[name][..., None]
        squares[name] = (groups[_SQUARES + name] + size * offsets[name] ** 2).sum(-1)
    products = (groups[_PRODUCTS] + size * offsets["power"] * offsets["heat"]).sum(-1)
    heat = np.where(np.isnan(means["efficiency"]), np.nan, means["heat"])
    means["efficiency"] = ratio = means["power"] / heat
    of_difference = squares["power"] - 2 * ratio * products + ratio**2 * squares["heat"]
    squares["efficiency"] = np.maximum(of_difference, 0) / heat**2
    return means, {name: np.sqrt(total / pairs) for name, total in squares.items()}


def variables(groups: Columns, observed: dict[str, Requested], grid: Grid) -> dict[str, tuple]:
    """All variables of a noisy sweep: the means, and then their errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        means, errors = _combined(groups, grid.size)
        relative = {
            name: np.where(errors[name] == 0, 0, errors[name] / abs(means[name]))
            for name in ("omega", "heat", "power", "efficiency")
        }
    del errors["steps"], errors["failed_share"]
    means |= {
        "error": np.fmax(relative["omega"].max(0), relative["heat"]),
        "power_error": relative["power"],
        "efficiency_error": relative["efficiency"],
    }
    shares = {
        name: Requested(name, {}, dataset.labelled(text, "", grid.family))
        for name, text in SHARES.items()
    }
    found = requested.variables(means, shares | observed, grid)
    for name, (dims, _, attributes) in list(found.items()):
        if name in errors:
            attributes = attributes | {"long_name": f"standard error of {name}"}
            values = dataset.on_grid(errors[name], grid.sizes)
            found[name + STANDARD_ERROR] = dims, values, attributes
    return found
