"""The `--change` option: steps and ramps of a parameter, as a schedule for `simulate`."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import InputError, real_array
from ..ensemble.members.family import Family
from ..model.arrays import Parameter
from ..model.system import System
from .shared_options import parse_axis

_FORM = re.compile(r"\s*([\w-]+)\s*=([^@:,]+)@([^:,]+)(?::([^:,]+))?")


class Change(NamedTuple):
    """A parameter goes from whatever it is at `begin` to `value` at `end`, in the model's units."""

    begin: float
    end: float
    name: str
    engines: np.ndarray | bool  # marks the engines whose value changes
    value: float

    def applied(self, t: Array, before: Parameter) -> Array:
        if self.end == self.begin:
            return jnp.where(self.engines & (t >= self.begin), self.value, before)
        share = jnp.clip((t - self.begin) / (self.end - self.begin), 0, 1)
        return jnp.where(self.engines, (1 - share) * before + share * self.value, before)


def schedule_of(texts: Sequence[str], family: Family, length: float) -> Callable[[Array], System]:
    """The schedule for some values of the option, within a run of the given length."""
    system, _ = family.system()
    changes = sorted((_parsed(text, family, length) for text in texts), key=lambda each: each.begin)
    for number, later in enumerate(changes):
        for earlier in changes[:number]:
            same = earlier.name == later.name and np.any(earlier.engines & later.engines)
            if same and later.begin < earlier.end:
                raise InputError(f"two changes of {later.name} overlap in time; end one earlier")
    first = {"load": system.loads, "coupling": system.coupling}
    first |= system.engine.resolved().parameters()

    def schedule(t: Array) -> System:
        values: dict[str, Parameter] = {}
        for change in changes:
            values[change.name] = change.applied(t, (first | values)[change.name])
        return system.replace(**values)

    return schedule


def _parsed(text: str, family: Family, length: float) -> Change:
    wrong = InputError(
        f"--change takes NAME=VALUE@TIME for a step, or NAME=VALUE@FROM:TO for a ramp; got {text!r}"
    )
    if not (parts := _FORM.fullmatch(text)):
        raise wrong
    try:
        numbers = [float(parse_axis(part)) for part in (parts[2], parts[3], parts[4] or parts[3])]
    except ValueError:
        raise wrong from None
    value, begin, end = real_array("each number of --change", numbers)
    name, (_, units) = parts[1].replace("-", "_"), family.system()
    base, engine = family.split(name)
    family.checked(name, value)
    if family.si:
        if base not in ("load", "coupling"):
            raise InputError(
                f"with --rig only loads and the coupling can change, since the units follow the "
                f"other parameters; got {name}"
            )
        value = value / units.of(base)
    if not (0 <= begin <= end and begin * units.speed < length):
        raise InputError(
            f"--change {text} must begin within the run, which lasts {length / units.speed:g}, and "
            "must not end before it begins; see --duration"
        )
    engines = True if engine is None else np.arange(family.engines) == engine
    return Change(float(begin * units.speed), float(end * units.speed), base, engines, float(value))
