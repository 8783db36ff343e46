"""`jaxstirling simulate`, and its option --change, which steps or ramps a parameter."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import InputError, real_array, real_number, require
from ..ensemble.members.family import Family, family_of
from ..ensemble.members.grid import require_room
from ..ensemble.output.dataset import of_trajectory
from ..model.arrays import Parameter
from ..model.system import System
from ..solve.simulate import simulate as run_simulation
from .command import computing_command, warn
from .outputs import Outputs
from .shared_options import OptionValue, output_options, parse_axis, start_option, system_options
from .summary import Summary, quantity, unit_of
from .systems import describe

_CHANGE = re.compile(r"\s*([\w-]+)\s*=([^@:,]+)@([^:,]+)(?::([^:,]+))?")


@computing_command
@system_options("NUMBER")
@start_option
@click.option(
    "--duration",
    type=float,
    metavar="TIME",
    help="How long to run; in s with a rig.  [default: 2000 time units, about 25 turns]",
)
@click.option(
    "--samples",
    type=click.IntRange(2),
    default=2001,
    metavar="N",
    help="Equally spaced times to keep.  [default: 2001]",
)
@click.option("--rtol", default=1e-11, show_default=True, help="Error allowed in one step.")
@click.option("--max-steps", default=1e7, metavar="N", help="Budget of time steps.  [default: 1e7]")
@click.option(
    "--change",
    "changes",
    multiple=True,
    metavar="NAME=VALUE@TIME",
    help="Step a parameter at a time, or with @FROM:TO ramp it. May be repeated.",
)
@click.option(
    "--noise",
    type=float,
    metavar="D",
    help="Strength of white torque noise; in (N m)^2 s with a rig.  [default: none]",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    metavar="N",
    help="Decides the noise.  [default: 0]",
)
@click.option(
    "--dt", type=float, metavar="TIME", help="The step with noise, or else the longest step."
)
@output_options
@click.option(
    "--view",
    type=click.Choice(["time", "portrait", "section", "pv"]),
    help="What --plot draws: curves, a phase portrait, a Poincare section or a P-V loop.  "
    "[default: time]",
)
def simulate(
    start: str | None,
    duration: float | None,
    samples: int,
    rtol: float,
    max_steps: int,
    changes: tuple[str, ...],
    noise: float | None,
    seed: int | None,
    dt: float | None,
    output: str | None,
    picture: str | None,
    view: str | None,
    **options: OptionValue,
) -> Summary:
    """Angles, speeds and heat fluxes against time, with the mean power and the efficiency.

    \b
      jaxstirling simulate --coupling 1.6e-5 -o motion.csv --plot motion.png
      jaxstirling simulate --change coupling=6e-5@0:2e4 --duration 3e4 --plot ramp.png
    """
    if seed is not None and noise is None:
        raise InputError("--seed has no effect without --noise")
    if view and not picture:
        raise InputError("--view has no effect without --plot")
    described = describe(options)
    family, start = family_of(described.single()), start or "drifting"
    outputs = Outputs(output, picture, described.files)
    system, units = family.system()
    length = 2000.0 if duration is None else real_number("duration", duration) * units.speed
    require("duration", length / units.speed, lambda x: x > 0, "positive")
    require_room(samples, 16 * family.engines)
    given = {"noise": noise, "dt": dt, "changes": " ".join(changes) or None}
    settings = {name: value for name, value in given.items() if value is not None}
    solver = {"solver": "ShARK", "seed": seed or 0} if noise else {"solver": "Dopri8", "rtol": rtol}
    motion = run_simulation(
        system,
        np.linspace(0, length, samples),
        start,
        rtol,
        max_steps=max_steps,
        schedule=schedule_of(changes, family, length) if changes else None,
        noise=noise and noise * units.speed / units.torque**2,
        key=jax.random.key(seed or 0) if noise else None,
        dt=dt and dt * units.speed,
    )
    result = of_trajectory(motion, family, start=start, **settings | solver)
    outputs.write(result, variable=view)

    if not motion.success:
        warn(
            "the motion left the model's range or used up its steps, and later samples are NaN; "
            "check the loads" + ", shorten --dt" * bool(noise and dt) + ", or raise --max-steps"
        )
    last = max(int(np.isfinite(result["omega"].values).all(1).sum()) - 1, 0)  # before a failure
    time, omega = result["time"][last], result["omega"][last]
    work, heat = (float(np.asarray(x)[last].sum()) for x in (motion.work, motion.heat))
    elapsed = float(time) * units.speed
    power = work / elapsed * units.of("power") if elapsed else np.nan
    efficiency = work / heat if heat else np.nan
    entries = {
        "success": motion.success,
        "converged": motion.converged,
        "samples": samples,
        "time": time.values,
        "omega": omega.values,
        "power": power,
        "efficiency": efficiency,
    }
    lines = [f"At time {quantity(time)} the speeds are {quantity(omega)}"]
    if np.isfinite(power):
        lines.append(f"Up to then the mean power is {quantity(power, unit_of(result['power']))}")
    if np.isfinite(efficiency):
        lines[-1] += f", and the efficiency is {quantity(efficiency)}"
    return outputs.summary(entries, lines)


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
    if not (parts := _CHANGE.fullmatch(text)):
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
