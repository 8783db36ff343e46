"""`jaxstirling examples`."""

from importlib import resources

import click

from .._atomic import replacing
from .._checks import InputError
from ..files.paths import output_folder, writable
from .command import Command
from .shared_options import json_option
from .summary import Summary

_SUFFIXES = (".toml", ".csv")


@click.command(cls=Command)
@click.option(
    "-o", "--output", default="examples", show_default=True, metavar="FOLDER", help="Where they go."
)
@json_option
def examples(output: str) -> Summary:
    """Write out an example rig, and a table of synthetic speeds to fit it to.

    \b
      jaxstirling examples
      jaxstirling fit examples/synthetic_speeds.csv --rig examples/rig.toml
    """
    folder, shipped = output_folder(output), resources.files("jaxstirling") / "examples"
    names = sorted(file.name for file in shipped.iterdir() if file.name.endswith(_SUFFIXES))
    contents = {folder / name: (shipped / name).read_bytes() for name in names}
    for path, content in contents.items():
        if writable(path, _SUFFIXES).exists() and path.read_bytes() != content:
            raise InputError(
                f"cannot write {path}: it differs from the example, and would be lost; "
                "name another folder with -o"
            )
    for path, content in contents.items():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    written = [str(path) for path in contents]
    return Summary({"files": written}, [f"Wrote {' and '.join(written)}"])
