"""The keywords of a noisy sweep: the noise as one more parameter, and the options of sampling."""

import dataclasses
from collections.abc import Mapping

from ..._checks import InputError, require
from ...model.arrays import Parameter
from ...model.dynamics import Batch
from ...model.system import System
from ...model.units import Units
from ...solve.options import Sampling, checked_sampling
from .family import Family

NOISE = "noise"
_OPTIONS = tuple(field.name for field in dataclasses.fields(Sampling))


class NoisyFamily(Family):
    """A family with each engine's noise as a further parameter, which its batches leave out."""

    def __init__(self, quiet: Family) -> None:
        vars(self).update(vars(quiet))
        self._quiet, self.view = quiet, quiet.view  # type: ignore[method-assign]
        self.defaults = quiet.defaults | {NOISE: 0.0}
        self.per_engine = (*quiet.per_engine, NOISE)

    def check(self, name: str, values: Parameter) -> None:
        if name == NOISE:
            require(name, values, lambda x: x >= 0, "zero or positive")
        else:
            self._quiet.check(name, values)

    def scale(self, values: dict[str, Parameter]) -> tuple[Batch, Units]:
        return self._quiet.scale({name: x for name, x in values.items() if name != NOISE})

    def system(self) -> tuple[System, Units]:
        return self._quiet.system()

    def unit_of(self, name: str) -> str:
        return "(N m)^2 s" if name == NOISE and self.si else self._quiet.unit_of(name)


def with_noise(
    family: Family, given: Mapping[str, object], cases: object = None
) -> tuple[Family, dict[str, object], Sampling | None]:
    """Take a sweep's keywords apart into its parameters and, if it is noisy, its sampling.

    A name that belongs to a parameter of the user's own engine keeps that meaning.
    """
    noisy, is_own = NoisyFamily(family), family.names.recognises

    def strengths(names: object) -> list[str]:
        texts = map(str, names)  # type: ignore[call-overload]
        return [name for name in texts if noisy.names.recognises(name) and not is_own(name)]

    options = {name: given[name] for name in _OPTIONS if name in given and not is_own(name)}
    parameters = {name: value for name, value in given.items() if name not in options}
    options = {name: value for name, value in options.items() if value is not None}
    if not is_own(NOISE) and parameters.get(NOISE, 0) is None:
        del parameters[NOISE]
    if not options and not strengths(parameters):
        return family, parameters, None
    needed = [NOISE, "duration", *(name for name in _OPTIONS if name in given)]
    if taken := [name for name in needed if is_own(name)]:
        raise InputError(
            f"the engine has a parameter called {taken[0]!r}, which a noisy sweep needs as the "
            "name of an option; give the engine's field another name"
        )
    if not strengths([*parameters, *getattr(cases, "columns", ())]):
        raise InputError(
            f"{next(iter(options))} has no effect without noise; give its strength, such as "
            "noise=1e-9. For a stated time without noise, give noise=0 and samples=1."
        )
    if "duration" not in options:
        raise InputError(
            "noise needs a duration, since noisy means are taken over a stated time; call "
            "sweep(system, noise=1e-9, duration=4e4), or simulate(system, ts, noise=, key=) for "
            "one path"
        )
    return noisy, parameters, checked_sampling(**options)
