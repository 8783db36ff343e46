"""The means over a noisy sweep's samples, and their standard errors.

No sample is kept. A group of them leaves its size, its means and its sums of squared deviations,
and those of a member's groups are combined at the end. The efficiency η is the mean power P over
the mean heat Q, so its standard error is that of P − ηQ, over Q.
"""

from typing import TYPE_CHECKING

import numpy as np

from ...model.dynamics import Batch
from ...model.starts import Start
from ...model.units import Units
from ...runtime.devices import Processor
from ...runtime.progress import waiting
from ...solve.options import Sampling
from ...solve.pool import map_members
from ...solve.results import Performance
from ..members.grid import Grid
from ..members.noise import Groups
from . import dataset
from .columns import OBSERVED, Columns
from .requested import Requested

if TYPE_CHECKING:
    from ...solve.noisy import Sample

STANDARD_ERROR = "_standard_error"  # ends the name of a mean's absolute error
SHARES = {
    "locked_share": "share that never slipped",
    "failed_share": "share that failed",
}
_RELATIVE = ("error", "power_error", "efficiency_error")
# What a picture of any noisy sweep can show, beside the standard errors.
DRAWN = (
    *(name for name in Performance._fields if name != "observed"),
    *SHARES,
    *_RELATIVE,
    "steps",
)
# These begin or are the names of a group's columns.
_MEAN, _SQUARES, _PRODUCTS, _SIZE = "mean ", "squares ", "power times heat", "samples"


def is_result(name: str) -> bool:
    """Whether a name is one of those that only a noisy sweep gives to its results."""
    return name in SHARES or name.endswith(STANDARD_ERROR)


def numbers_per_member(engines: int, observed: int) -> int:
    """About how many a sweep holds at once: for each result, two of the groups and three more."""
    return 5 * (len(Performance._fields) + len(SHARES) + engines + observed)


def described(settings: dict[str, object], sampling: Sampling) -> dict[str, object]:
    """The settings of a noisy sweep as attributes, given those that one without noise has."""
    kept = {name: x for name, x in settings.items() if name not in ("rtol", "max_steps")}
    return kept | {"solver": "Nystrom", **vars(sampling), "dt": sampling.dt or "automatic"}


def group_columns(
    batch: Batch, start: Start, groups: Groups, seed: int, processor: Processor
) -> Columns:
    """Run the samples of some groups, and add them up one by one in the order of their numbers."""
    from ...solve import noisy  # it loads the solver's code, which is slow

    count, ends = len(groups.size), np.cumsum(groups.size)
    room = noisy.capacity(processor, batch.engines)
    # Deviations are taken from each group's first sample, so that their squares lose no digits.
    origins: Columns = {}
    sums: Columns = {}
    squares: Columns = {}
    products = np.zeros(count)
    for begin in range(0, ends[-1], room):
        index = np.arange(begin, min(begin + room, ends[-1]))
        group = np.searchsorted(ends, index, side="right")
        place = index - (ends - groups.size)[group]
        runs = noisy.Runs(batch, start, *groups[:3], np.full(1, seed), groups.first)
        runs = map_members(lambda x: np.broadcast_to(x, (*x.shape[:-1], count)), runs)
        runs = map_members(lambda x, group=group: x[..., group], runs)  # type: ignore[misc]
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
    groups = {name: x.reshape(*x.shape[:-1], members, -1) for name, x in groups.items()}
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

    def labelled(columns: Columns) -> dict[str, tuple]:
        found = dataset.variables(columns, grid.sizes, grid.family)
        shares = {
            name: Requested(name, {}, dataset.labelled(text, "", grid.family))
            for name, text in SHARES.items()
        }
        for name, each in (shares | observed).items():
            if each.column in columns:
                sizes, values = grid.sizes | each.sizes, np.moveaxis(columns[each.column], -1, 0)
                found[name] = tuple(sizes), values.reshape(tuple(sizes.values())), each.attributes
        return found

    del errors["steps"], errors["failed_share"]
    means |= {
        "error": np.fmax(relative["omega"].max(0), relative["heat"]),
        "power_error": relative["power"],
        "efficiency_error": relative["efficiency"],
    }
    found = labelled(means)
    for name, (dims, values, about) in labelled(errors).items():
        found[name + STANDARD_ERROR] = (
            dims,
            values,
            about | {"long_name": f"standard error of {name}"},
        )
    return found
