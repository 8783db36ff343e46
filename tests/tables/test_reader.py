import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.tables.document import SIZE_LIMIT

CLEAN = "dT,speed (Hz)\n10,1.5\n-20.25,-3.5\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n,,\n\n")),
        "dT (°C);Speed [Hz];Größe\n10;1,5;é\n–20,25;–3,5;\n".encode("cp1252"),
        "sep=;\ndT;speed (Hz)\n10;1.5\n-20.25;-3.5",
        "  ΔT / K \t SPEED in Hz\n10\t1,5\n−20,25\t−3,5\n",
        'Bench log, "rig 2\nRun,7,2026\n\nnote,Delta T,w_Hz\n"a, b",1e1,+1.5\n#2,-20.25,-3.5\n',
        '"dT","speed\n(Hz)"\n"10","1,5"\n"-20,25" , "-3,5"\n',
        "dT,speed\nK,rpm\n10,90\n-20.25,-210\n",
        "# dT   speed(Hz)\n 10   1.5\n -20.25  -3.5\n",
        'dT (mK),rpm\n"10,000.0",90\n"-20,250.0",-210\n',
    ],
)
def test_tables_as_people_save_them(file, content):
    data = js.load_measurements(file(content))
    np.testing.assert_allclose(
        [data.delta_t, data.speed / (2 * np.pi)], [[10, -20.25], [1.5, -3.5]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dT,w\n10,1\n", r"row 1, column 2 \('w'\): the speed has no unit"),
        ("dT,w (1/s)\n10,1\n", "the speed has no unit"),
        ("dT,w (m/s)\n10,1\n", "not Hz, rpm or rad/s"),
        ("dT (N m),Hz\n10,1\n", "column 1.*does not fit"),
        ("dT,x\n10,1\n", "no column for speed"),
        ("dT,Hz,rpm\n10,1,60\n", "column 3.*could be speed"),
        (CLEAN + "\n30,\n", "row 5, column 2.*missing"),
        (CLEAN + "30,nan\n", "row 4, column 2.*not a finite number"),
        (CLEAN + "#N/A,2\n", "row 4, column 1"),
        (CLEAN + "mean,2\n", "row 4, column 1.*'mean'"),
        (CLEAN + "30,4,5\n", "row 4, column 3.*Decimal commas"),
        (CLEAN + '30,"4\n40,5\n', "row 4.*quotation mark"),
        ("dT;Hz\n10,5;1\n20.5;2\n", "row 3, column 1.*decimal mark"),
        ("dT;rpm\n10;1.200\n", "row 2, column 2.*ambiguous"),
        ("dT\trpm\n10\t1,200\n", "ambiguous"),
        ("dT,Hz,sd\n10,1,-1\n", "row 2, column 3.*negative"),
        ("dT,Hz\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place(file, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        js.load_measurements(file(content))


def test_options_settle_what_the_file_leaves_open(file):
    path = file("Unterschied;Drehzahl;Last (µN m)\n10;1.200;5\n".encode("cp850"))
    columns = {"delta_t": "unterschied", "speed": "Drehzahl", "load": "Last"}
    data = js.load_measurements(
        path, speed_unit="rpm", columns=columns, decimal=",", encoding="cp850"
    )
    np.testing.assert_allclose([*data.speed, *data.load], [40 * np.pi, 5e-6])
    with pytest.raises(ValueError, match="header says Hz"):
        js.load_measurements(file(CLEAN), speed_unit="rpm")


def test_a_commented_row_is_not_dropped_silently(file):
    with pytest.warns(UserWarning, match="row 4"):
        assert len(js.load_measurements(file(CLEAN + "#30,4\n")).speed) == 2


def test_what_may_be_a_mistake_gets_a_warning(file):
    with pytest.warns(UserWarning, match="row 3 lacks a cell"):
        js.load_measurements(file("dT Hz T\n1 2 3\n4 5"))
    with pytest.warns(UserWarning, match="all weights are 1"):
        js.System(network=file("from,to,Gewicht\n1,2,3"))
    with pytest.warns(UserWarning, match="engine 3 uncoupled"):
        js.System(np.zeros(3), network=file("1,2"))
    with pytest.warns(UserWarning, match="--load-column"):
        js.load_measurements(file("dT,Hz,brake torque\n1,2,3"))


def test_the_size_limit(file):
    with pytest.raises(ValueError, match="limit is 32 MiB"):
        js.load_measurements(file(b"1" * (SIZE_LIMIT + 1)))


@pytest.mark.parametrize(
    "content",
    [
        "1 2 1\n2 3 0.5",
        "0,1,1\n1,0,1\n2,1,0.5",
        "Weight;To;From;note\n1;2;1;x\n0,5;3;2;",
        "# chain\n1\t2\t1\n2\t3\t0,5",
    ],
)
def test_edge_lists(file, content):
    network = js.System(np.zeros(3), network=file(content)).network
    np.testing.assert_equal(
        [network.first, network.second, network.weight], [[0, 1], [1, 2], [1, 0.5]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n2,4", "row 2, column 2: unknown engine 4"),
        ("0,1\n1,3", "unknown engine 3"),
        ("1,2,1\n2,1,3", "row 2.*symmetric"),
        ("1,x\n2,3", "row 1, column 2"),
        ("1,2,3,4", "2 or 3 columns"),
    ],
)
def test_bad_edge_lists(file, content, message):
    with pytest.raises(ValueError, match=message):
        js.System(np.zeros(3), network=str(file(content)))
