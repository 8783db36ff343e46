import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxstirling as js
from tests.tables.writers import WRITERS, random_values

RUNS = "dT,w,w_SD,load,dT 2,w 2\n9,3,0.1,1,5,2\n8,2,0.1,1,4,1\n,,,,3,0.5"
ROWS = "run,dT,Hz\n1,10,1.5\n2,20,3\n3,36,4.5\n"


def read(path, **options):
    data = js.load_measurements(path, **{"speed_unit": "Hz"} | options)
    return np.array([data.delta_t, data.speed / (2 * np.pi)])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("headers", [("dT", "speed"), ("Delta T (K)", "speed (Hz)")])
def test_speeds_as_other_programs_write_them(writer, headers, tmp_path):
    if writer == "R table":
        headers = [header.translate(str.maketrans(" ()", "...")) for header in headers]
    rng = np.random.default_rng(0)
    for count in range(2, 8):
        values = [random_values(rng, count) for _ in range(2 + count % 2)]
        frame = pd.DataFrame(dict(zip([*headers, "T_top"], values, strict=False)))
        WRITERS[writer](frame, tmp_path / "speeds")
        np.testing.assert_allclose(read(tmp_path / "speeds"), values[:2], rtol=1e-14)


@pytest.mark.parametrize(
    "content",
    [
        "dT_K_,speed_rpm_\n10,90\n20,180",
        "#\tdT\trpm\n1\t10\t90\n2\t20\t180",
        "#\tdT\trpm\n10\t90\n20\t180",
        "% logged today\n% dT speed\n% K rpm\n10 90\n20 180",
        "temperature difference $\\Delta T$ (K),mean speed (rpm)\n10,90\n20,180",
    ],
)
def test_headers_of_other_programs(file, content):
    np.testing.assert_allclose(read(file(content), speed_unit=None), [[10, 20], [1.5, 3]])


@pytest.mark.parametrize(
    "last",
    ["Total,66,9", "Sum:,,9", "mean,22,3", "Average,22.0,3.0\nSD,13.1,1.5", ",Mean,3", ",66,9"],
)
def test_totals_are_left_out_with_a_warning(file, last):
    with pytest.warns(UserWarning, match="row 5"):
        np.testing.assert_equal(read(file(ROWS + last))[0], [10, 20, 36])


def test_a_row_that_only_looks_like_a_total_stays(file):
    assert read(file(ROWS + "max,50,6"))[0, -1] == 50
    with pytest.warns(UserWarning, match="row 5 is the sum .* read as data"):
        assert read(file(ROWS + "4,66,9"))[0, -1] == 66


@pytest.mark.parametrize("second", [("dT 2", "w 2"), (5, 6), ("5", "6")])
def test_each_run_keeps_its_own_rows_and_deviations(file, second):
    first = js.load_measurements(file(RUNS), speed_unit="rad/s")
    np.testing.assert_equal([first.delta_t, first.sd], [[9, 8], [0.1, 0.1]])
    columns = dict(zip(("delta_t", "speed"), second, strict=True))
    with pytest.warns(UserWarning, match="not used as the load"):
        other = js.load_measurements(file(RUNS), speed_unit="rad/s", columns=columns)
    np.testing.assert_equal([other.delta_t, other.speed], [[5, 4, 3], [2, 1, 0.5]])
    assert other.sd is None and other.load is None


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("dT,w,sd,dT,w,sd\n1,1,1,2,2,7", {"delta_t": 4, "speed": 5}),
        ("dT,w,w2,w_sd,w2_sd\n1,1,2,1,7", {"speed": "w2"}),
        ("sd,dT,Drehzahl\n7,1,1", {"speed": "Drehzahl"}),
        ("7 1 1\n", {"sd": 1, "delta_t": 2, "speed": 3}),
    ],
)
def test_the_deviations_of_chosen_speeds_are_found(file, content, columns):
    assert js.load_measurements(file(content), speed_unit="rad/s", columns=columns).sd == [7]


@pytest.mark.parametrize("header", ["# T (mK) n (rpm)\n", "T n\nmK rpm\n"])
def test_columns_chosen_by_number_keep_their_units(file, header):
    found = read(file(header + "500 90\n"), speed_unit=None, columns={"delta_t": 1, "speed": 2})
    np.testing.assert_allclose(found, [[0.5], [1.5]])


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"speed": 0}, "from 1"), ({"speed": 4}, "only 3"), ({"speed": 2, "sd": 2}, "both")],
)
def test_bad_column_numbers(file, columns, message):
    with pytest.raises(ValueError, match=message):
        read(file(ROWS), columns=columns)


def test_masked_points_are_left_out_and_other_masked_input_is_refused():
    speed = np.ma.masked_invalid([1, np.nan, 3, 4])
    data = js.Measurements([5, 6, 7, 8], speed, sd=[1, 1, 1, np.ma.masked])
    np.testing.assert_equal([data.delta_t, data.speed, data.sd], [[5, 7], [1, 3], [1, 1]])
    hidden = np.ma.masked_greater([[0, 9], [9, 0]], 1)
    for arguments in ({"loads": hidden[0]}, {"network": hidden}, {"network": list(hidden)}):
        with pytest.raises(ValueError, match="masked entries"):
            js.System(**arguments)
    np.testing.assert_equal(js.System(np.ma.array([1.0, 2.0])).loads, [1, 2])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("T_top (C),T_bottom (C),Hz\n24,32,1\n30,25,-1", None),
        ("Hz;Bottom plate [K];top temperature / °C\n1;305,15;24\n-1;298,15;30", None),
        ("T_top_C,T_bot_C,Hz\n24,32,1\n30,25,-1", None),
        ("upper,lower,Hz\n°F,°F,\n75.2,89.6,1\n86,77,-1", None),
        ("T1 (K),T2,Hz\n297,305,1\n303,298,-1", {"top": "T1", "bottom": 2}),
        ("T_top,T_bottom\n24,32\n\ndT,Hz\n8,1\n-5,-1", None),
        ("dT,T_top,T_bottom,Hz\n8,0,1,1\n-5,0,1,-1", None),
        ("dT,T_hot,T_cold,Hz\n1,24,32,1\n1,30,25,-1", {"top": "T_hot", "bottom": "T_cold"}),
    ],
)
def test_the_difference_of_two_plates(file, content, columns):
    np.testing.assert_allclose(read(file(content), columns=columns), [[8, -5], [1, -1]])


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("T_top (C),T_bottom (C),Hz\n24,32,1", {"delta_t": 2}, "one plate's temperature"),
        ("T_bottom,Hz\n32,1", None, "no column for the top plate"),
        ("T_top,T_bottom,Hz\n24,305,1", None, "row 2: the plates differ by 281 K"),
        ("T1,T2,Hz\n24,32,1", None, "--top-column and --bottom-column"),
        ("T1,T2,Hz\n24,32,1", {"delta_t": 1, "top": 2}, "not both"),
        ("# time,gate\n0.1,0\n0.2,1\n0.3,0", None, "raw log .* column 2 .* lacks the speed"),
        ("t,gate,T_top,T_bottom\n1,0,24,32\n2,1,24,32", None, "raw log .*'gate'"),
    ],
)
def test_bench_tables_are_told_what_they_lack(file, content, columns, message):
    with pytest.raises(ValueError, match=message):
        read(file(content), columns=columns)


def test_temperatures_whose_meaning_is_open_get_a_warning(file):
    with pytest.warns(UserWarning, match="taken for the bottom plate"):
        assert read(file("T_hot,T_cold,Hz\n32,24,1"))[0] == 8
    with pytest.warns(UserWarning, match="is read as a difference"):
        read(file("T1 (°C),T2 (°C),Hz\n24,32,1"), columns={"delta_t": "T2"})


def test_hidden_rows_are_pointed_out(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Notes",), (), ("dT", "Hz"), (8, 1.4), (9, 47.6), (10, 1.9)]:
        book.active.append(row)
    book.active.row_dimensions[1].hidden = book.active.row_dimensions[5].hidden = True
    book.save(tmp_path / "bench.xlsx")
    with pytest.warns(UserWarning, match=r"hidden rows .*: row 5\."):
        assert js.load_measurements(tmp_path / "bench.xlsx").row.tolist() == [4, 5, 6]
