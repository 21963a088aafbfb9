"""The log's file, and tables of earlier results as people type and save them."""

import csv
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arq2_jax.log_reading import plot_log, read_log
from arq2_jax.space.bounds import make_space
from arq2_jax.space.forms.typed import rows_of
from arq2_jax.space.variables import Choice, Integer, Real
from arq2_jax.storage.log import Log
from arq2_jax.storage.result_tables import MOST_BYTES

SPACE = {"rate": Real(-2000, 2000), "cells": Integer(1, 9000), "kind": Choice(["fast", "größe"])}
TABLE = "rate,cells,kind,value\n0.125,3,fast,-12.5\n-1200.5,1500,größe,1234.5\n"
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


def read(tmp_path, content, space=SPACE):
    path = tmp_path / "results.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    x0, f0 = read_log(path, space)
    return {name: list(column) for name, column in x0.items()}, f0.tolist()


VARIANTS = {
    "plain": TABLE,
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("1500", "1.500"),
    "thousands commas": TABLE.replace("1500", '"1,500"').replace("1234.5", '"1,234.5"'),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "quoted decimal commas": TABLE.replace("0.125", '"0,125"').replace("-12.5", '"-12,5"'),
    "semicolons and points": TABLE.replace(",", ";"),
    "tabs": TABLE.replace(",", "\t"),
    "numpy": "# " + TABLE.replace(",", "  ").replace("0.125", "1.250e-01"),
    "markdown": "| rate | cells | kind | value |\n|---|---|---|---|\n"
    "| 0.125 | 3 | fast | -12.5 |\n| -1200.5 | 1500 | größe | 1234.5 |",
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "windows": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "utf-16 without a mark": TABLE.encode("utf-16-le"),
    "old mac": TABLE.replace("\n", "\r"),
    "capitals": TABLE.upper(),
    "spaces": TABLE.replace(",", " , "),
    "order": "Value,kind,note,cells,rate\n-12.5,fast,a,3.0,.125\n1234.5,größe,,1500,−1200.5",
    "empty rows": "\n" + EUROPEAN.replace("\n", "\n;;;\n \n"),
    "title": 'sep=;\nWind tunnel, "May";;\nrate;fixed at first\n\n' + EUROPEAN + "Total;;;1222\n",
    "units": TABLE.replace("rate", "Rate (m/s)").replace("value\n", "Cost [EUR]\nm/s,,,EUR\n"),
    "two files in one": TABLE.replace("-1200.5", "rate,cells,kind,value\n-1200.5"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_as_people_save_it(variant, tmp_path):
    points = {"cells": [3, 1500], "kind": ["fast", "größe"], "rate": [0.125, -1200.5]}
    assert read(tmp_path, VARIANTS[variant]) == (points, [-12.5, 1234.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rate;cells;kind;value\n1.250;3;fast;7", r"line 2: rate .*could be 1.25 or 1250"),
        ('rate,cells,kind,value\n1,3,fast,"1,250"', r"line 2: value .*could be 1.25 or 1250"),
        (TABLE + "0,5,3,fast,1", r"line 4: there are 5 cells.*decimal commas"),
        (TABLE + "0.5;3;fast;1", r"line 4: there are only 1 of 4"),
        (TABLE + "0.5,3,fast,", r"line 4: the value is empty; write nan"),
        (TABLE + "5%,3,fast,1", r"line 4: rate is '5%'"),
        (TABLE + "1,3.5,fast,1", r"line 4: cells .*whole"),
        (TABLE + "1,0,fast,1", r"line 4: cells .*bounds, 1 to 9000"),
        (TABLE + "1,3,slow,1", r"line 4: kind is 'slow'.*fast, größe"),
        (TABLE.replace("-12.5", '"-12.5'), r"line 2: a quotation mark"),
        ("\n" + TABLE.replace("cells", "cels"), r"line 2: no column is named 'cells'"),
        (TABLE.replace("value", "cost,loss"), r"line 1: columns 4 .* and 5"),
        (TABLE[:22], "no results"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_line(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_log(tmp_path / "big.csv", SPACE)


def write(path, space, points, values):
    layout = make_space(space, None, None, None, np.dtype(float)).layout
    log = Log(path, layout)
    for number, (point, value) in enumerate(zip(points, values, strict=True)):
        row = np.hstack(rows_of("x", point, layout))[0]
        log.write(log.row(0, number, row, [value], None, 1, "=error:\n#"))
    log.close()


@given(
    st.lists(st.text(max_size=6), min_size=1, max_size=4, unique=True),
    st.floats(-1e300, 1e300),
    st.floats(),
)
def test_our_own_log_reads_back_exactly(tmp_path_factory, texts, number, value):
    options = list({(type(o), o): o for o in [*texts, "1", 1, 1.5, True, None, "None"]}.values())
    space = {"value": Real(-1e300, 1e300), "T": Choice(options), "t": Real(0, 2), "=a": Real(0, 1)}
    path = tmp_path_factory.mktemp("log") / "log.csv"
    points = [{"value": number, "T": option, "t": 1.234, "=a": 0.1} for option in options]
    write(path, space, points, [value] * len(points))
    x0, f0 = read_log(path, space)
    assert list(map(repr, x0["T"])) == list(map(repr, options))
    assert set(x0["value"]) == {number} and set(x0["t"]) == {1.234}
    np.testing.assert_array_equal(f0, [value] * len(points))


@pytest.mark.parametrize("word", ["Δt", "ÀÉ", "µm", "°C", "快", "быстро", "a\u200b"])
def test_one_foreign_word_is_read_in_any_encoding_that_has_it(word, tmp_path):
    for encoding in ("utf-8", "utf-16", "utf-16-be", "utf-32", "cp1252"):
        content = f"kind,value\n{word},1\n".encode(encoding, "replace")
        if b"?" not in content:
            assert read(tmp_path, content, {"kind": Choice([word, "b"])}) == ({"kind": [word]}, [1])


@pytest.mark.parametrize("appended", [False, True])
def test_a_log_that_is_cut_at_any_byte_gives_its_whole_rows(appended, tmp_path):
    space, path = {"kind": Choice(["größe, 快", "b"]), "rate": Real(0, 9)}, tmp_path / "log.csv"
    points = [{"kind": "größe, 快", "rate": rate} for rate in (1.5, 2.5, 3.5)]
    write(path, space, points[:1], [500.0])
    start = path.stat().st_size
    write(path, space, points[1:2], [1004.26])
    whole = path.read_bytes()
    for end in range(start + 1, len(whole)):
        path.write_bytes(whole[:end])
        if appended:
            write(path, space, points[2:], [700.0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            _, f0 = read_log(path, space)
        is_kept = end > whole.rindex(b",")
        assert f0.tolist() == [500] + [1004.26] * is_kept + [700] * appended
        assert ["line 3: the row was cut" in str(w.message) for w in caught] == [True][is_kept:]
    for end in range(whole.index(b"\n") + 1):
        path.write_bytes(whole[:end])
        write(path, space, points[:1], [500.0])
        assert path.read_bytes() == whole[:start]


# From Optuna 5.1's `study.trials_dataframe().to_csv()`, without the columns of dates.
TRIALS = """\
,number,value,duration,params_duration,params_kind,params_value,user_attrs_loss,state
0,0,1.406,0 days 00:00:00.011026,0.25,a,3,9,COMPLETE
1,1,-5.0,0 days 00:00:00.000610,0.5,a,4,9,PRUNED
2,2,,0 days 00:00:00.000499,0.75,,,,FAIL
3,3,0.572,0 days 00:00:00.000499,0.125,,5.0,9,COMPLETE
4,4,,,,,,,RUNNING
"""


@pytest.mark.parametrize("value", ["value", "value_error"])
def test_optunas_table_gives_its_completed_trials(value, tmp_path):
    space = {"duration": Real(0, 1), "kind": Choice(["a", None]), "value": Integer(0, 9)}
    points = {"duration": [0.25, 0.125], "kind": ["a", None], "value": [3, 5]}
    assert read(tmp_path, TRIALS.replace(",value,", f",{value},"), space) == (
        points,
        [1.406, 0.572],
    )
    assert plot_log(tmp_path / "results.csv").axes[0].get_xlabel() == "params_duration"
    renamed = TRIALS.replace("params_kind", "kind")
    assert read(tmp_path, renamed, {"kind": space["kind"]})[1] == [1.406, 0.572]
    with pytest.raises(ValueError, match="none of the trials"):
        read(tmp_path, TRIALS.replace("COMPLETE", "PRUNED"), space)


def test_text_stays_text_and_no_other_file_is_written_to(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", "\t=a", "007", "1/2", "TRUE", "MARCH1", "'a"]
    space, path = {"=name": Choice([*texts, "plain"])}, tmp_path / "log.csv"
    write(path, space, [{"=name": text} for text in texts], range(10))
    write(path, space, [{"=name": "plain"}], [-1])
    rows = list(csv.reader(path.read_text().splitlines()))
    assert [row[2] for row in rows] == ["'=name", *(f"'{text}" for text in texts), "plain"]
    assert rows[-1][3:] == ["-1", "", "1.000000", "'=error: #"]
    before = path.read_bytes()
    with pytest.raises(ValueError, match="columns"):
        write(path, SPACE, [], [])
    assert path.read_bytes() == before


def test_the_plot_has_a_panel_for_each_variable(tmp_path):
    space = {"rate": Real(1e-6, 1, log=True), "kind": Choice(["$a", "b"])}
    points = [{"rate": 10.0**-n, "kind": ["$a", "b"][n % 2]} for n in range(6)]
    write(tmp_path / "log.csv", space, points, [5, 4, 3, 2, 1, np.nan])
    figure = plot_log(tmp_path / "log.csv")
    figure.savefig(tmp_path / "plot.png")
    kind, rate = figure.axes[:2]
    assert [label.get_text() for label in kind.get_xticklabels()] == [r"\$a", "b"]
    assert (rate.get_xlabel(), rate.get_xscale()) == ("rate", "log")
    assert rate.collections[0].get_offsets().tolist() == [[10.0**-n, 5 - n] for n in range(5)]
    assert rate.lines[0].get_xdata().tolist() == [10.0**-5]
