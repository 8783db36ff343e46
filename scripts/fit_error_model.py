"""Measure the two constants of the fixed steps' error model, in `solve/stepping/step_size.py`.

    python -m scripts.fit_error_model

Seeded random single engines run on their periodic orbits, with steps of several lengths. Their
means are compared with heyoka's, and their roughness with what the model expects.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstirling as js
from benchmarks import draws, reference
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.observables import Observables
from jaxstirling.model.scales import Scales
from jaxstirling.solve.stepping import step_size
from jaxstirling.solve.stepping.fixed import FixedStepper, started
from jaxstirling.solve.stepping.stepper import NODES, Stepping

ENGINES = 128
ANGLES = (0.2, 0.25, 0.3, 0.36)  # radians per step, up to the most that the solver takes
SETTLING, AVERAGING = 200, 200  # blocks
RESOLVED = 1e-10  # an error below this is lost in the window's own
QUANTILES = (0.05, 0.5, 0.95, 1)


@jax.jit
def at_fixed_step(batch: Batch, state: js.State, step: jax.Array) -> tuple[Observables, jax.Array]:
    """The long-run means, and the roughness."""

    def block(motion: object, _: None) -> tuple:
        (motion, sums), report = FixedStepper().block(
            batch, motion, Stepping(motion, None, step, None), False
        )
        return motion, (sums, report.roughness)

    motion = started(batch, state, step)
    _, (means, roughness) = jax.lax.scan(block, motion, length=SETTLING + AVERAGING)
    weights = np.sin(np.pi * (np.arange(AVERAGING)[:, None] + NODES) / AVERAGING) ** 12
    rows = jnp.tensordot(weights / weights.mean(1).sum(), means[SETTLING:], 2)
    return Observables.from_rows(rows, batch), roughness[-1]


def main() -> None:
    cases = draws.wide_engines(np.random.default_rng(0), ENGINES, 1, None)
    true = reference.long_run_means(cases, *cases.start("drifting"), window=1e5)
    batch = Batch.of(js.System([0.0]))
    values = cases.per_engine() | {"coupling": np.zeros((ENGINES, 1))}
    batch = batch.with_parameters({name: values[name].T for name in batch.parameters()})
    scales, speed = Scales.of(batch), abs(true.omega.T)
    start = js.State(true.final_theta.T, true.final_omega.T)
    # Engines near stall get far finer steps, whatever the model says.
    turning = speed[0] > step_size.NEAR_STALL * scales.libration

    ratios: dict[str, list[np.ndarray]] = {"ERROR_CONSTANT": [], "ROUGHNESS_CONSTANT": []}
    for angle in ANGLES:
        step = jnp.minimum(
            angle / step_size.fastest_frequency(speed, scales), step_size.stable_step(batch)
        )
        means, roughness = at_fixed_step(batch, start, step)
        error = np.maximum(
            abs(means.omega[0] / true.omega[:, 0] - 1), abs(means.heat / true.heat - 1)
        )
        predicted = step_size.step_error(roughness, speed, step, scales)
        expected = step_size.expected_roughness(speed, step, scales)
        ratios["ERROR_CONSTANT"].append((error / predicted)[turning & (error > RESOLVED)])
        ratios["ROUGHNESS_CONSTANT"].append((roughness[0] / expected)[turning])

    print("constant, its value, runs, and the values that cover", *(f"{q:.0%}" for q in QUANTILES))
    for name, parts in ratios.items():
        value, found = vars(step_size)[name], np.concatenate(parts)
        print(name, value, len(found), *(f"{x:.2g}" for x in value * np.quantile(found, QUANTILES)))


if __name__ == "__main__":
    main()
