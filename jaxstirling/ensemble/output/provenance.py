"""The record of what produced a result: its settings, its network and the versions."""

import dataclasses
import hashlib
import json
import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..._version import __version__, version_of
from ...model.coupling_laws import SINE
from ...model.loads import CONSTANT
from ...model.starts import Start
from ...runtime import devices
from ...solve.options import USUAL_GRADIENTS, Options, Solver
from ..members.axes import CASE
from ..members.family import Family
from ..members.grid import Grid

if TYPE_CHECKING:
    import diffrax

FORMAT_VERSION = 3
# Both numbers are part of the checkpoints' format. With 16 hexadecimal digits, two digests match by
# chance once in 2⁶⁴ times. An axis of more than 4 values is stored as a digest.
_DIGEST_LENGTH, _MOST_SPELT_OUT = 16, 4


def attributes(
    kind: str, coords: Mapping[str, tuple], family: Family, settings: Mapping[str, object]
) -> dict[str, object]:
    """A dataset's attributes. They repeat the coordinates that have a single value."""
    unset = [name for name, value in family.defaults.items() if value is None]
    found = {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "model": family.model,
        **_laws(family),
        "unit_system": _unit_system(family),
        "engines": family.engines,
        "network": _network_text(family),
        **{name: "default" for name in unset if name not in coords},
        **{name: float(value) for name, (dims, value, *_) in coords.items() if dims == ()},
        **({"device": used} if (used := devices.used_so_far()) else {}),
        **settings,
        "jaxstirling_version": __version__,
        **{f"{name}_version": version_of(name) for name in ("jax", "diffrax", "numpy")},
    }
    if not family.has_heat:
        found["comment"] = (
            f"The {family.model} model defines no heat flux, so it has no efficiency."
        )
    return found


def described(grid: Grid, settings: Options) -> dict[str, object]:
    """The settings that decide a result, as attributes."""
    return {
        "start": "varied" if "start" in grid.axes else _start_text(grid.start),
        "rtol": settings.rtol,
        "max_steps": settings.max_steps or "automatic",
        "solver": _solver_text(settings.solver),
        "precision": "single" if settings.precision == "single" else "double",
    }


def fingerprint(grid: Grid, settings: Options) -> dict[str, object]:
    """Everything that decides a sweep's numbers, in a form that is short and exact.

    Checkpoints store this, so any change to it is a change of their format.
    """
    family, equations = grid.family, grid.sample().digest()
    return {
        "model": family.model,
        **_laws(family),
        **({"equations": equations} if equations else {}),
        "unit_system": _unit_system(family),
        "network": _digest(_network_text(family)),
        "dimensions": [list(grid.sizes), list(grid.axes)],
        "engines": family.engines,
        "gradients": _gradients(settings.gradients),
        **described(grid, settings),
        **_solver_options(settings.solver),
        **_further_options(grid, settings),
        **_broadcasting(grid),
        **{name: _brief(each.values) for name, each in grid.parameters().items()},
    }


def _gradients(names: tuple[str, ...]) -> bool | list[str]:
    return bool(names) if names in ((), USUAL_GRADIENTS) else list(names)


def _laws(family: Family) -> dict[str, str]:
    """The laws' names. The constant load and the sine are left out, as in the oldest results."""
    names = {"load_law": family.load_law.name, "coupling_law": family.coupling_law.name}
    return {key: name for key, name in names.items() if name not in (CONSTANT.name, SINE.name)}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def _brief(value: np.ndarray) -> object:
    value = np.asarray(value)
    if value.size <= _MOST_SPELT_OUT:
        return value.tolist()
    digest = _digest(json.dumps(value.tolist()))
    return f"{value.size} values from {value.flat[0]} to {value.flat[-1]} (digest {digest})"


def _unit_system(family: Family) -> str:
    return "SI" if family.si else "dimensionless"


def _broadcasting(grid: Grid) -> dict[str, dict[str, tuple[str, ...]]]:
    """The dimensions of each parameter that does not run along its own, or along "case" alone."""
    dims = {name: each.dims for name, each in grid.given.varied.items()}
    zipped = set(dims.values()) == {(CASE,)}
    named = {name: each for name, each in dims.items() if each != (name,) and not zipped}
    return {"broadcasting": named} if named else {}


def _further_options(grid: Grid, settings: Options) -> dict[str, str]:
    """Any other option that is not at its default, so that a new one cannot be forgotten."""
    covered = {"gradients", *described(grid, settings)}
    return {
        field.name: repr(vars(settings)[field.name])
        for field in dataclasses.fields(settings)
        if field.name not in covered and vars(settings)[field.name] != field.default
    }


def _solver_options(solver: Solver) -> dict[str, str]:
    """A digest of the solver, unless it is one of diffrax's with its default options."""
    if solver is None or _has_defaults(solver):
        return {}
    import equinox as eqx

    text = eqx.tree_pformat(solver, short_arrays=False, width=sys.maxsize)
    # An object without a repr of its own shows its address, which changes from run to run.
    return {"solver_options": _digest(re.sub(r" at 0x[0-9a-fA-F]+", "", text))}


def _has_defaults(solver: "diffrax.AbstractSolver") -> bool:
    import diffrax
    import equinox as eqx

    kind = type(solver)
    if vars(diffrax).get(kind.__name__) is not kind:
        return False
    inner = _wrapped(solver)
    try:
        return all(map(_has_defaults, inner)) and bool(eqx.tree_equal(solver, kind(*inner)))
    except TypeError:  # it has options without a default
        return False


def _wrapped(solver: "diffrax.AbstractSolver") -> list["diffrax.AbstractSolver"]:
    import diffrax

    return [solver.solver] if isinstance(solver, diffrax.AbstractWrappedSolver) else []  # type: ignore[attr-defined]


def _solver_text(solver: Solver) -> str:
    if solver is None:
        return "tuned"
    return type(solver).__name__ + "".join(f"({_solver_text(each)})" for each in _wrapped(solver))


def _start_text(start: Start) -> str:
    if start.named[0]:
        return "locked" if start.locked[0] else "drifting"
    return json.dumps({name: part[:, 0].tolist() for name, part in start.state._asdict().items()})


def _network_text(family: Family) -> str:
    """A JSON list of [engine, engine, weight], with engines counted from 1, or "all-to-all"."""
    if family.network is None:
        return "all-to-all"
    ends = np.stack([family.network.first, family.network.second], 1) + 1
    edges = zip(ends.tolist(), np.asarray(family.network.weight).tolist(), strict=True)
    return json.dumps([[*pair, weight] for pair, weight in edges])
