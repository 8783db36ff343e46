"""Rig files: an engine in SI units, as TOML."""

import os
import tomllib

import numpy as np

from .._atomic import replacing
from .._checks import InputError, one_of
from ..lab.rig import UNITS, Rig
from ..model.arrays import Parameter
from ..model.coupling_laws import SINE
from ..model.loads import CONSTANT
from ..tables.document import read_text
from .paths import writable

FORMAT_VERSION = 1
_USUAL_LAWS = {"load_law": CONSTANT.name, "coupling_law": SINE.name}  # which a file leaves out


def load_rig(path: str | os.PathLike[str], **overrides: Parameter) -> Rig:
    """Read a rig file. Keyword arguments replace its values."""
    for name in overrides:
        one_of("rig parameter", name, ["model", *UNITS, "network", *_USUAL_LAWS])
    content, _ = read_text(path)
    try:
        values = tomllib.loads(content.replace("−", "-").replace("\xa0", " "))
        version = values.pop("format_version", FORMAT_VERSION)
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"format_version {version!r} is unknown; upgrade jaxstirling")
        for key in values:
            one_of("key", key, ["model", *UNITS, *_USUAL_LAWS])
        return Rig(**values | overrides)
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path}: {error}") from None


def save_rig(rig: Rig, path: str | os.PathLike[str], *, comment: str = "") -> None:
    """Write a rig file, with a comment on top. A rig file holds no network."""
    if not isinstance(rig, Rig):
        raise InputError(f"rig must be a Rig, got {type(rig).__name__}")
    if rig.network is not None:
        raise InputError("a rig file holds no network; save rig.replace(network=None)")
    lines = [f"# {line}" for line in comment.splitlines()]
    lines += [f"format_version = {FORMAT_VERSION}", f'model = "{rig.model}"']
    for name, usual in _USUAL_LAWS.items():
        if not isinstance(law := vars(rig)[name], str):
            raise InputError(
                f"a rig file holds no function; save rig.replace({name}={usual!r}), and give the "
                f"function to load_rig as {name}="
            )
        lines += [f'{name} = "{law}"'] if law != usual else []
    for name, value in rig.parameters().items():
        unit = "" if rig.unit_of(name) == "1" else f"  # {rig.unit_of(name)}"
        lines.append(f"{name} = {np.asarray(value).tolist()!r}{unit}")
    with replacing(writable(path, (".toml",)), keep=True) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
