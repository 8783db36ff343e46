"""Describe all that a user's program can rely on, and find where a later version breaks with it.

To record a release, run this file with that release first on Python's path:

    PYTHONPATH=path/to/release python tests/surface.py > tests/data/release-NAME.json
"""

import dataclasses
import functools
import inspect
import json
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import jaxstirling as js
from jaxstirling import cli

EXAMPLES = Path(__file__).parents[1] / "jaxstirling" / "examples"
REQUIRED = "<required>"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# Calls whose results hold more than their type says.
DATASETS = {
    "sweep": lambda: js.sweep(js.System(), coupling=[0, 6e-5], gradients=True),
    "sweep with exponents": lambda: js.sweep(js.System(), coupling=[6e-5], lyapunov=1),
    "sweep over cases": lambda: js.sweep(js.System(), coupling=[0, 6e-5], grid=False),
    "saved trajectory": lambda: saved(js.simulate(js.System(), [0, 100])),
    "saved optimum": lambda: saved(js.optimize(js.System(coupling=6e-5), max_iterations=1)),
    "hysteresis": lambda: js.hysteresis(js.System(), coupling=[0, 6e-5]),
    "basins": lambda: js.basins(js.System(), phase_difference=[0], speed_difference=[0]),
    "transitions": lambda: js.transitions(js.System(), load1=0, load2=[5e-7]),
    "locked_branch": lambda: js.locked_branch(js.System(), points=3),
}
SUMMARIES = (
    "sweep --coupling 0,6e-5 -o x.nc",
    "simulate",
    "lyapunov --coupling 6e-5 --count 1",
    "optimize --coupling 6e-5 --max-iterations 1",
    "hysteresis --coupling 0,6e-5",
    "transitions --load1 0 --load2 5e-7",
    "transitions --load1 0 --load2 0,5e-7",
    "basins --coupling 0,6e-5 --phase-difference 0 --speed-difference 0",
    "stall",
    "fit synthetic_speeds.csv --rig rig.toml --weighted",
)
# Defaults that have changed on purpose. Results still meet rtol, and only a terminal or a notebook
# gets a line of progress.
NEW_DEFAULTS = {("precision", "'auto'"), ("progress", "None")}


def saved(result):
    with tempfile.TemporaryDirectory() as folder:
        js.save(result, Path(folder, "result.nc"))
        return js.load(Path(folder, "result.nc"))


def public_objects():
    modules = {"": js, "theory.": js.theory, "plot.": js.plot}
    return {
        prefix + name: getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
    }


def _default(value):
    if value is inspect.Parameter.empty:
        return REQUIRED
    if isinstance(value, js.Engine):
        names = ("sigma", "conductance", "friction", "delta_t", "p_air")
        return repr([np.asarray(getattr(value, name)).tolist() for name in names])
    return repr(value)


def signature(function):
    """Each argument as "name kind default", in order."""
    return [
        f"{each.name} {each.kind.name} {_default(each.default)}"
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for name, each in public_objects().items():
        if inspect.isfunction(inspect.unwrap(each)):
            found[name] = signature(each)
        elif inspect.isclass(each) and each is not js.Regime:
            found[name] = signature(each)
            for method in dir(each):
                if _is_ours(getattr(each, method, None)) and not method.startswith("_"):
                    found[f"{name}.{method}"] = signature(getattr(each, method))
    return found


def _is_ours(function):
    return callable(function) and str(getattr(function, "__module__", "")).startswith("jaxstirling")


def signature_breaks(old, new):
    """The calls that fit the arguments `old`, but fail or mean something else under `new`."""
    old, new = ([argument.split(" ", 2) for argument in each] for each in (old, new))
    places = {name: place for place, (name, _, _) in enumerate(new)}
    breaks = []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [each[1] for each in new]:
                breaks.append(f"{name} is gone")
        elif name not in places:
            breaks.append(f"{name} is gone")
        else:
            _, new_kind, new_default = new[places[name]]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                breaks.append(f"{name} became {new_kind}")
            elif kind in POSITIONAL and places[name] != place:
                breaks.append(f"{name} moved")
            if default not in (REQUIRED, new_default) and (name, new_default) not in NEW_DEFAULTS:
                breaks.append(f"the default of {name} became {new_default}")
    known = {name for name, _, _ in old}
    return breaks + [
        f"{name} is new and required"
        for name, kind, default in new
        if name not in known and default == REQUIRED and not kind.startswith("VAR_")
    ]


def fields(kind):
    """A tuple's fields in order, or any other class's fields, properties and methods."""
    if issubclass(kind, tuple):
        return {"tuple": list(kind._fields)}
    names = [field.name for field in dataclasses.fields(kind)]
    names += [
        name
        for name, member in inspect.getmembers(kind)
        if isinstance(member, property | functools.cached_property) or _is_ours(member)
    ]
    return {"names": sorted({name for name in names if not name.startswith("_")})}


def result_fields():
    """The fields of the public classes, and of whatever the public functions return."""
    kinds = {}
    for name, each in public_objects().items():
        returned = getattr(each, "__annotations__", {}).get("return")
        kinds[name] = each if inspect.isclass(each) else returned
    kinds["locked_orbits.stable"] = kinds["locked_orbits"].__annotations__["stable"]
    return {
        name: fields(kind)
        for name, kind in kinds.items()
        if _is_ours(kind) and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple))
    }


def contents(dataset):
    """Each variable and coordinate with its dimensions, and the attributes' names."""
    variables = [f"{name}{list(each.dims)}" for name, each in dataset.variables.items()]
    return sorted([*variables, *(f"attrs.{name}" for name in dataset.attrs)])


def options(name):
    return described(cli.main.get_command(click.Context(cli.main), name).params)


def described(parameters):
    """Each way to give a command an option, with what it takes and its default."""
    found = {}
    for each in parameters:
        default = each.to_info_dict()["default"]
        about = {"required": each.required, "default": repr(default or None)}
        if isinstance(each, click.Argument):
            place = sum(name.startswith("argument") for name in found)
            found[f"argument {place}"] = about | {"takes": ["value"]}
            continue
        alone = each.is_flag or each.to_info_dict()["flag_value"] is not None
        takes = ["nothing"] * alone + ["value"] * (not each.is_flag) + ["many"] * each.multiple
        about |= {"takes": takes, "choices": list(getattr(each.type, "choices", ()))}
        found |= dict.fromkeys(each.opts, about)
    return found


def option_breaks(old, new):
    """The command lines that fit the options `old`, but not `new`."""
    breaks = [f"{flag} is gone" for flag in old if flag not in new]
    for flag, now in new.items():
        before = old.get(flag, now | {"required": False})
        if now["required"] and not before["required"]:
            breaks.append(f"{flag} became required")
        intended = (flag.removeprefix("--"), now["default"]) in NEW_DEFAULTS
        if now["default"] != before["default"] and not intended:
            breaks.append(f"the default of {flag} became {now['default']}")
        if not set(before["takes"]) <= set(now["takes"]):
            breaks.append(f"{flag} now takes {now['takes']}")
        allowed = set(now.get("choices", ()))
        if allowed and not (before["choices"] and set(before["choices"]) <= allowed):
            breaks.append(f"{flag} lost some choices")
    return breaks


def json_keys(value, path=""):
    """The path of every key in a JSON document."""
    if isinstance(value, list):
        return {key for item in value for key in json_keys(item, path)}
    if not isinstance(value, dict):
        return set()
    inner = (json_keys(item, f"{path}{name}.") for name, item in value.items())
    return {path + name for name in value}.union(*inner)


def summary_keys(line):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
        run = CliRunner().invoke(cli.main, f"{line} --json", catch_exceptions=False)
    return sorted(json_keys(json.loads(run.stdout)))


if __name__ == "__main__":
    record = {
        "names": sorted(public_objects()),
        "regimes": {regime.name: regime.value for regime in js.Regime},
        "signatures": signatures(),
        "fields": result_fields(),
        "datasets": {name: contents(call()) for name, call in DATASETS.items()},
        "options": {name: options(name) for name in cli.COMMANDS},
        "summaries": {line: summary_keys(line) for line in SUMMARIES},
    }
    sections = (
        f' "{title}": '
        + (
            "{\n" + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in part.items()) + "\n }"
            if isinstance(part, dict)
            else json.dumps(part)
        )
        for title, part in record.items()
    )
    print("{\n" + ",\n".join(sections) + "\n}")
