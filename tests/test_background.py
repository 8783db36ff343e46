import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from jaxstirling.runtime.threads import interruptible
from tests.oracle import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses signals")

# The loop would take hours, so a process that ends at all has not waited for it.
ENDLESS = """
import signal, sys, jax, numpy as np
from jaxstirling.runtime.threads import interruptible
from jaxstirling.cli.process import ended_by_ctrl_c
signal.signal(signal.SIGINT, signal.default_int_handler)
loop = jax.jit(lambda x, n: jax.lax.fori_loop(0, n, lambda _, x: jax.numpy.sin(x) + 1, x))
loop(np.ones(4000), 1)
def endless():
    result = loop(np.ones(4000), 2**40)
    print("started", flush=True)
    return result
"""
GOES_ON = """
try:
    interruptible(endless)()
except KeyboardInterrupt:
    sys.exit(3 + int(interruptible(loop)(np.zeros(4000), 1)[0]))
"""


@pytest.mark.parametrize(
    ("code", "status"), [(GOES_ON, 4), ("with ended_by_ctrl_c(): np.asarray(endless())", 130)]
)
def test_ctrl_c_does_not_wait_for_compiled_code(code, status):
    command = [sys.executable, "-c", ENDLESS + code]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"started\n"
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == status
        finally:
            process.kill()


def test_settings_errors_and_transformations_pass_through():
    with jax.enable_x64(False):
        assert interruptible(jnp.zeros)(1).dtype == jnp.float32
    with pytest.raises(ZeroDivisionError):
        interruptible(lambda: 1 / 0)()
    assert jax.grad(lambda x: interruptible(lambda: x * x)())(3.0) == 6
    assert jax.jit(lambda x: interruptible(lambda: x * x)())(3.0) == 9
