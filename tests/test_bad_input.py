"""Slips that users make across the package get a ValueError that names the real cause."""

import numpy as np
import pytest

import jaxstirling as js
from tests.oracle import EXAMPLES

SYSTEM, STATE = js.System(), js.State([0.0], [0.1])
RIG = js.load_rig(EXAMPLES / "rig.toml", delta_t=20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.load_rig(EXAMPLES / "rig.toml", frction=1), "Did you mean 'friction'"),
        (lambda: RIG.replace(network="nonsense"), "unknown network 'nonsense'"),
        (lambda: RIG.replace(network="none.txt"), "no such file"),
        (lambda: RIG.replace(network=np.ones((3, 3)), loads=[0, 0]), "for 2 loads"),
        (lambda: js.average(RIG), r"give rig\.system\(\)"),
        (lambda: js.simulate(RIG, [0, 1]), r"give rig\.system\(\)"),
        (lambda: js.vector_field(0, STATE, RIG), r"give rig\.system\(\)"),
        (lambda: js.vector_field(0, None, SYSTEM), "state must be a State"),
        (lambda: js.sweep(js.Engine()), r"give System\(engine=engine\)"),
        (lambda: js.theory.max_efficiency(SYSTEM), r"got System; give system\.engine$"),
        (lambda: js.theory.coefficients(RIG), r"give rig\.system\(\)\.engine"),
        (lambda: js.transitions(SYSTEM, rtol=1e-6), "'rtol': this function has no such option"),
        (lambda: js.transitions(SYSTEM, network="ring"), "set it in the system"),
        (lambda: js.sweep(SYSTEM, checkpoint=True), "checkpoint must be the path"),
        (lambda: js.load(None), "must be the path"),
        (lambda: js.load_rig(0), "must be the path"),
        (lambda: js.save(RIG, None), "must be the path"),
        (lambda: js.load_measurements(np.ones((3, 2))), "must be the path"),
    ],
)
def test_the_cause_is_named(no_computing, call, message):
    with pytest.raises(ValueError, match=message):
        call()
