"""The files that a command writes."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from .._atomic import replacing
from .._checks import InputError
from ..files.datasets.store import save, write_dataset
from ..files.paths import DATA_SUFFIXES, PICTURE_SUFFIXES, writable
from ..runtime.progress import report
from .summary import Entries, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Outputs:
    """Checks the paths before any computing, and writes to them after."""

    def __init__(
        self,
        data: str | None,
        picture: str | None,
        inputs: Iterable[str] = (),
        suffixes: tuple[str, ...] = DATA_SUFFIXES,
    ) -> None:
        self.data = None if data is None else writable(data, suffixes)
        self.picture = None if picture is None else writable(picture, PICTURE_SUFFIXES)
        self.paths = [path for path in (self.data, self.picture) if path]
        for source in inputs:
            for path in self.paths:
                if path.exists() and os.path.exists(source) and path.samefile(source):
                    raise InputError(f"cannot write {path}: it is also an input, and would be lost")

    def require_picture(self, variable: str | None) -> None:
        if variable is not None and not self.picture:
            raise InputError("--variable chooses what a picture shows; give --plot as well")

    def require_axes(self, axes: Mapping[str, Sized], least: int, most: int) -> None:
        """Refuse a picture that could not be drawn."""
        names = [name for name, axis in axes.items() if len(axis) > 1]
        if self.picture and not least <= len(names) <= most:
            wanted = f"{least} to {most} axes" if least < most else f"{least} axis"
            raise InputError(
                f"--plot needs {wanted} with more than one value, got {len(names)}: {names}"
            )

    def write(self, result: object, drawn: object = None, variable: str | None = None) -> None:
        """Save a result, and draw it, or `drawn` in its place."""
        import xarray as xr

        with every_file() as attempt:
            if self.data:
                report(doing=f"writing {self.data.name}")
                writer = write_dataset if isinstance(result, xr.Dataset) else save
                attempt(writer, result, self.data)
            if self.picture:
                report(doing=f"drawing {self.picture.name}")
                figure = plotting().result(result if drawn is None else drawn, variable)
                attempt(save_picture, figure, self.picture)

    def summary(self, entries: Entries, lines: list[str], failed: bool = False) -> Summary:
        """A summary that also names the files."""
        written = [str(path) for path in self.paths]
        note = [f"Wrote {' and '.join(written)}"] if written else []
        return Summary(entries | {"files": written}, lines + note, failed)


@contextlib.contextmanager
def every_file() -> Iterator[Callable[..., None]]:
    """Yield a way to call writers, such that one that fails does not cost the other files."""
    errors: list[OSError] = []

    def attempt(write: Callable[..., None], *arguments: object) -> None:
        try:
            write(*arguments)
        except OSError as error:
            errors.append(error)

    yield attempt
    if errors:
        raise OSError(errors[0].errno, "\n".join(each.strerror or str(each) for each in errors))


def plotting() -> ModuleType:
    """The plot package, set to draw without a screen."""
    import matplotlib

    matplotlib.use("Agg")
    from .. import plot

    return plot


def save_picture(figure: "Figure", path: Path, dpi: int = 150) -> None:
    with replacing(path, keep=True) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=dpi)
