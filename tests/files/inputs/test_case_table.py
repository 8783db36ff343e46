import numpy as np
import pandas as pd
import pytest

import jaxstirling as js
from jaxstirling.ensemble.members.family import family_of
from jaxstirling.ensemble.members.noise import NoisyFamily
from jaxstirling.files.inputs.case_table import open_cases, read_cases
from jaxstirling.tables.document import Dialect
from tests.oracle import EXAMPLES
from tests.tables.writers import WRITERS, random_values


def cases_in(path):
    family = family_of(js.System())
    return read_cases(open_cases(path, family.defaults, Dialect()), family).values


@pytest.mark.filterwarnings("ignore:.*carried along")
@pytest.mark.parametrize("writer", WRITERS)
def test_cases_as_other_programs_write_them(writer, tmp_path):
    rng = np.random.default_rng(0)
    for count in range(2, 8):
        names = ["coupling", "load1", "load2"][: 1 + count % 3]
        frame = pd.DataFrame({name: random_values(rng, count) for name in names})
        WRITERS[writer](frame, tmp_path / "cases")
        pd.testing.assert_frame_equal(pd.DataFrame(cases_in(tmp_path / "cases")), frame, rtol=1e-14)


@pytest.mark.parametrize("header", ["coupling K", "coupling $K$", "Coupling (K)", "coupling_K"])
@pytest.mark.parametrize("rest", ["\n1e-5", ",load1\n1e-5,0", " load1\n1e-5 0"])
def test_the_coupling_may_carry_its_symbol(file, header, rest):
    assert cases_in(file(header + rest))["coupling"] == [1e-5]


def test_a_rigs_noise_may_state_its_unit(file):
    family = NoisyFamily(family_of(js.load_rig(EXAMPLES / "rig.toml", delta_t=20)))

    def noise_in(unit):
        table = open_cases(file(f"noise ({unit})\n1e-12"), family.defaults, Dialect())
        return read_cases(table, family).values["noise"]

    assert noise_in("(N m)^2 s") == noise_in("N²·m²·s") == [1e-12]
    with pytest.raises(ValueError, match="the unit 'Hz' does not fit"):
        noise_in("Hz")
