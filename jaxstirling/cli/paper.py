"""`jaxstirling paper`."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from .._atomic import replacing
from ..files.paths import output_folder, writable
from ..runtime.progress import report
from .command import computing_command
from .outputs import every_file, plotting, save_picture
from .summary import Summary

_PRINT_DPI = 300


@computing_command
@click.option(
    "-o", "--output", required=True, metavar="FOLDER", help="Where the figures and tables go."
)
def paper(output: str) -> Summary:
    """Reproduce Yin, Kori and Izumida (2023), and test its claims.

    Writes Figs. 2 to 4 as PNG and PDF, each panel's data as CSV, and the table of claims.

    \b
      jaxstirling paper -o paper
    """
    folder = output_folder(output)
    writable(folder / "claims.csv", (".csv",))
    plotting()
    from ..paper.figures import figures
    from ..paper.panels import reproduce

    found = reproduce()
    report(doing="drawing the figures")
    texts = {
        f"{name}.csv": table.to_csv(index=False)
        for name, table in (found.panels | {"claims": found.claims}).items()
    }
    rows = [list(found.claims.columns), ["---"] * 4, *found.claims.values.tolist()]
    texts["claims.md"] = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    with every_file() as attempt:
        for name, text in texts.items():
            attempt(_save_text, text, folder / name)
        for name, figure in figures(found).items():
            for suffix in ("png", "pdf"):
                attempt(save_picture, figure, folder / f"{name}.{suffix}", _PRINT_DPI)

    claims = found.claims.to_dict("records")
    lines = [line for claim in claims for line in _lines(claim)]
    lines.append(f"Wrote the figures, their data and this table to {folder}")
    return Summary({"claims": claims, "folder": output}, lines)


def _save_text(text: str, path: Path) -> None:
    with replacing(path, keep=True) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def _lines(claim: dict[str, str]) -> Iterator[str]:
    (_, heading), *rest = claim.items()
    yield heading
    for name, text in rest:
        yield textwrap.fill(text, 100, initial_indent=f"  {name:<10}", subsequent_indent=" " * 12)
