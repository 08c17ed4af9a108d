"""Codes for holes go by value and by column, and one that was not named gets a warning."""

import numpy as np
import pandas as pd
import pytest

from itf_numpyro.cli import main
from itf_numpyro.columns.codes import suspects
from itf_numpyro.tables.choose import choose_kernels, read_table
from itf_numpyro.tables.table import Table

pytestmark = [pytest.mark.both_stacks, pytest.mark.quick]

rng = np.random.default_rng(0)
RATING, INCOME = rng.integers(1, 6, 300), rng.lognormal(7, 1, 300).round()
TABLE = pd.DataFrame(
    {
        "sat": np.where(np.arange(300) < 31, 99, RATING),
        "income": np.where(np.arange(300) % 7 == 0, -9, INCOME),
        "weight": np.r_[99.0, rng.normal(85, 15, 299).round(1)],
        "party": rng.choice(["red", "blue", "refused"], 300),
    }
)
CODES = {"sat": 99, "income": [-9], "party": "refused"}
HOLES = {"sat": 31, "income": 43, "weight": 0, "party": (TABLE["party"] == "refused").sum()}


def holes(columns):
    return {name: columns[name].holes.sum() for name in columns}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (TABLE["sat"], [99]),
        (TABLE["income"], [-9]),
        (np.r_[RATING, [8, 9] * 4], [8, 9]),
        (np.r_[RATING, 999, -8, -9], [-9, -8, 999]),
        (np.r_[rng.integers(18, 90, 300), [99] * 40], [99]),
        (np.r_[INCOME, [-1] * 5], [-1]),
        (np.r_[TABLE["weight"], [999.9] * 3], [999.9]),
        (TABLE["weight"], []),
        (np.minimum(rng.integers(18, 110, 900), 99), []),  # top-coded
        (RATING - 2, []),
        (np.arange(-9, 30), []),
        (np.arange(10), []),
        (np.repeat(np.arange(5, 10), 30), []),  # the months from May to September
        ([99], []),
    ],
    ids=range(14),
)
def test_a_usual_code_is_suspected_only_where_it_stands_apart(values, expected):
    assert suspects(np.asarray(values, float)) == expected


def test_a_code_that_was_not_named_gets_a_warning_with_its_cure():
    with pytest.warns(
        UserWarning, match=r"'sat' has 99 in 31 of its cells.* missing=\{'sat': \[99\]\}"
    ):
        assert holes(read_table(TABLE[["sat"]], {})) == {"sat": 0}
    assert holes(read_table(TABLE[["sat"]], {}, {"sat": "number"})) == {"sat": 0}


@pytest.mark.parametrize(
    "frame",
    [
        TABLE,
        TABLE.astype({"sat": "category", "party": "category", "income": "float32"}),
        TABLE.assign(income=TABLE["income"].map("{:.2f}".format).str.replace(".", ",")),
    ],
    ids=["plain", "typed", "text"],
)
def test_named_codes_are_holes_in_the_fit_and_in_new_rows(frame):
    columns = read_table(frame, {}, missing=CODES)
    table = Table.resolve(columns, choose_kernels(columns, {}, join=False))
    assert holes(columns) == holes(table.read(frame)) == HOLES
    assert table.kernels["party"].levels == ("blue", "red")
    assert set(columns["sat"].cells.dropna().tolist()) == {1, 2, 3, 4, 5}
    assert columns["sat"].is_whole or columns["sat"].levels == (1, 2, 3, 4, 5)


def test_a_code_for_all_columns_spares_a_real_value():
    with pytest.warns(
        UserWarning, match=r"99 lies among the real values of \[.*'weight'\], and is kept"
    ):
        assert holes(read_table(TABLE, {}, missing=[99, -9, "refused"])) == HOLES
    assert holes(read_table(TABLE[["weight"]], {}, missing=[99])) == {"weight": 1}
    with pytest.raises(ValueError, match="column 'sta', which is not in the table"):
        read_table(TABLE, {}, missing={"sta": 99})


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_command_line_advises_the_flags_that_then_work(tmp_path, capsys, suffix):
    def read(*options):
        status = main(["read", str(path), *options])
        out, errors = capsys.readouterr()
        return status, {line.split()[0]: line for line in out.splitlines() if line}, errors

    getattr(TABLE, f"to_{suffix}")(path := tmp_path / f"t.{suffix}", index=False)
    assert all(x in read()[2] for x in ("--missing sat=99.", "--missing income=-9."))
    for options in (["--missing=-9", "--missing", "sat=99"], ["--missing=-9", "--missing", "99.0"]):
        status, lines, errors = read(*options)
        assert status == 0
        assert "mean no value" not in errors
        assert all(f"  {HOLES[name]} " in lines[name] for name in ("sat", "income", "weight"))
    status, _, errors = read("--missing", "sta=99")
    assert (status, "names no column" in errors) == (1, True)
