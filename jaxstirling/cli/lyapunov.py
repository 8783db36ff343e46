"""`jaxstirling lyapunov`."""

import click
import numpy as np

from ..ensemble.members.family import family_of
from ..ensemble.members.grid import Grid
from ..ensemble.output.spectra import of_spectrum
from ..solve.lyapunov import USUAL_BUDGET, USUAL_RTOL, Spectrum
from ..solve.lyapunov import lyapunov as find_spectrum
from .command import computing_command, warn
from .outputs import Outputs
from .shared_options import OptionValue, start_option, system_options
from .summary import Summary, quantity, table
from .systems import describe


@computing_command
@system_options("NUMBER")
@start_option
@click.option(
    "--count", type=int, metavar="N", help="How many of the largest to find.  [default: all]"
)
@click.option(
    "--rtol",
    default=USUAL_RTOL,
    show_default=True,
    help="Error allowed, as a share of the damping rate; five times that in chaos.",
)
@click.option(
    "--max-steps",
    default=float(USUAL_BUDGET),
    metavar="N",
    help=f"Budget of time steps.  [default: {USUAL_BUDGET:.0e}]",
)
@click.option("-o", "--output", metavar="FILE", help="Save the result: .nc or .csv.")
def lyapunov(
    start: str | None,
    count: int | None,
    rtol: float,
    max_steps: int,
    output: str | None,
    **options: OptionValue,
) -> Summary:
    """Lyapunov exponents, which tell chaos from regular motion.

    \b
      jaxstirling lyapunov --loads 3.29e-6,1e-5,2.18e-5,2.98e-5 --coupling 1e-5
    """
    described = describe(options)
    family, start = family_of(described.single()), start or "drifting"
    outputs = Outputs(output, None, described.files)
    system, _ = family.system()
    found = find_spectrum(system, start, rtol, count=count, max_steps=max_steps)
    result = of_spectrum(found, family, {}, Grid(family).coordinates(), start=start, rtol=rtol)
    outputs.write(result)

    if np.isnan(found.exponents).any():
        warn("the motion left the model's range, so there are no exponents; check the loads")
    elif not found.converged:
        warn(f"the errors exceed --rtol; try --max-steps {10 * max_steps:.0e}")
    exponents, errors = result["lyapunov"].values, result["lyapunov_error"].values
    rows = [
        {"number": number, "exponent": f"{exponent:.3e}", "error": f"{error:.0e}"}
        for number, (exponent, error) in enumerate(zip(exponents, errors, strict=True), 1)
    ]
    omega, time = result["omega"], result["time"]
    elapsed = quantity(time, digits=3) + ("" if family.si else " time units")
    lines = [
        f"{_conclusion(found)}, after {elapsed} at the mean speeds {quantity(omega)}",
        *table(rows, ["number", "exponent", "error"]),
    ]
    if family.si:
        lines.append("Exponents and errors are in 1/s.")
    entries = {
        "exponents": exponents,
        "error": errors,
        "converged": found.converged,
        "chaotic": found.chaotic,
        "omega": omega.values,
        "time": time.values,
        "steps": found.steps,
    }
    return outputs.summary(entries, lines)


def _conclusion(found: Spectrum) -> str:
    if found.chaotic:
        return "Chaotic motion"
    return "No chaos" if found.converged else "Undecided"
