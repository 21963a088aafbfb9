"""Sets from host objectives and programs, and their files, tables and figures."""

import csv
import json
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax.cli import main
from arq2_jax.host.printed import compiled_pattern, values_in
from tests.fixtures.make_checkpoints import solve_set, stored

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")

BOX = [-2, -2], [2, 2]
FUNCTIONS = {
    "pareto": lambda x: {"sag": ((x - 1) ** 2).sum(), "<mass>": (x**2).sum()},
    "minima": lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
}


def solve(kind, fun=None, **options):
    return getattr(aj, kind)(aj.host(fun or FUNCTIONS[kind]), *BOX, **{"budget": 300} | options)


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("kind", FUNCTIONS)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(1, 299), st.integers(0, 100))
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path_factory, kind, calls, seed):
    path, made = tmp_path_factory.mktemp(kind) / "run.ckpt", []

    def fun(x):
        made.append(x)
        if len(made) == calls + 1:
            raise KeyboardInterrupt
        return FUNCTIONS[kind](x)

    with pytest.raises(KeyboardInterrupt) as interrupt:
        solve(kind, fun, checkpoint=path, seed=seed)
    assert interrupt.value.result.nfev == calls
    whole = solve(kind, seed=seed)
    for _ in range(2):  # The second finds a finished run.
        resumed = solve(kind, fun, checkpoint=path, seed=seed)
        assert_array_equal(resumed.x, whole.x)
        assert_array_equal(resumed.fun, whole.fun)
        assert resumed.names == whole.names and resumed.count > 0
    assert len(made) <= 303  # with the interrupted call, and those that check the function


@pytest.mark.thorough
@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_stored_run_of_every_version_goes_on(tmp_path, kind):
    for path in stored(f"{kind}-state-*.ckpt"):
        copy = shutil.copy(path, tmp_path)
        assert 0 < solve_set(kind, copy, max_time=0).nfev < 3000
        found = solve_set(kind, copy)
        ends = np.sort(found.x[:, 0])[[0, -1]]
        assert_allclose(ends, [0, 1] if kind == "pareto" else [-1, 1], atol=0.05)


def test_a_larger_budget_goes_on_and_another_size_is_refused(tmp_path):
    path = tmp_path / "front.ckpt"
    solve("pareto", checkpoint=path, budget=80)
    assert solve("pareto", checkpoint=path).nfev == 300
    with pytest.raises(ValueError, match="another call"):
        solve("pareto", checkpoint=path, size=7)


def test_failed_calls_are_logged_and_left_out_even_if_they_come_first(tmp_path):
    made = []

    def fun(x):
        made.append(x)
        if len(made) <= 20:
            return 1 / 0 if len(made) % 2 else np.nan
        return FUNCTIONS["pareto"](x)

    with pytest.warns(RuntimeWarning, match="10 evaluations failed"):
        front = aj.pareto(aj.host(fun, on_error="nan"), *BOX, budget=300, log=tmp_path / "log.csv")
    rows = rows_of(tmp_path / "log.csv")
    assert [row["outcome"] == "ok" for row in rows] == [False] * 20 + [True] * 280
    logged = {(float(row["value 1"]), float(row["value 2"])) for row in rows[20:]}
    assert front.count > 20 and set(map(tuple, front.fun)) <= logged and not rows[-1]["value 3"]


def test_a_front_prints_draws_and_writes_itself(tmp_path):
    front = solve("pareto")
    assert front.names == ("<mass>", "sag") and "&lt;mass&gt;" in front._repr_html_()
    title, header, first, *_ = str(front).splitlines()
    assert f"{front.count} points" in title and header.split() == [*front.names, "x[0]", "x[1]"]
    assert_allclose(np.array(first.split()[1:], float), [*front.fun[0], *front.x[0]], rtol=1e-5)
    assert_array_equal(front.plot(Figure().subplots()).collections[0].get_offsets(), front.fun)
    front.to_csv(tmp_path / "front.csv")
    rows = rows_of(tmp_path / "front.csv")
    assert list(rows[0]) == ["run", "x[0]", "x[1]", "'<mass>", "sag"]
    assert_array_equal([float(row["sag"]) for row in rows], front.fun[:, 1])


def test_minima_are_drawn_by_place_and_value():
    wells = solve("minima", seed=range(2), progress=True)
    (dots,) = wells.plot(Figure().subplots()).collections
    assert_allclose(abs(dots.get_offsets()), [[1, 0]] * wells.count.sum(), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noisy": True}, "cannot take noisy: lucky"),
        ({"target": 0}, "cannot take target"),
        ({"equalities": sum}, "cannot take equalities"),
        ({"sise": 3}, "unexpected keyword argument 'sise'"),
        ({"size": 1001}, "size"),
        ({"upper": np.inf, "x0": [0, 0]}, "needs finite bounds"),
        ({"fun": lambda x: x[0]}, "2 to 5 objectives, got 1; for one, use minimize"),
        ({"fun": lambda x: [*x] * 3}, "got 6"),
        ({"fun": aj.host(lambda x: x[0], on_error="nan")}, "got 1"),
        ({"fun": aj.host(sum, workers=2, asynchronous=True)}, "asynchronous"),
        ({"fun": aj.command(["echo", "{x}"], pattern="(.)")}, "a group for each objective"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_reason(options, message):
    given = {"fun": lambda x: x, "lower": BOX[0], "upper": BOX[1], "budget": 300}
    with pytest.raises((TypeError, ValueError), match=message):
        aj.pareto(**given | options)


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("1.5 -2e3", [1.5, -2000]),
        ("1.5,2\r\n\r\n", [1.5, 2]),
        ("(1.5, 2.0)", [1.5, 2]),
        ("1.0D+01;\t2", [10, 2]),
        ("mass = 1.5, sag: 2", {"mass": 1.5, "sag": 2}),
        ("1,5 2,5", None),
        ("1,5; 2,5", None),
        ("done in 3 s: 1.5 2", None),
        ("mass=1.5 2", None),
    ],
)
def test_a_programs_last_line_holds_the_objectives_alone(line, values):
    if values is None:
        with pytest.raises(ValueError, match="give a pattern"):
            values_in(f"step 1 2\n{line}")
    else:
        assert values_in(f"step 1 2\n{line}") == values


def test_a_pattern_has_a_group_for_each_objective():
    pattern = compiled_pattern(r"m (?P<mass>\S+)\ns (?P<sag>\S+)")
    assert values_in("m 1\ns 2\nm 3\ns 4\nbye", pattern) == {"mass": 3, "sag": 4}


def test_the_command_line_writes_a_programs_front_to_a_new_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pareto.csv").write_text("mine")
    code = "import sys; x = float(sys.argv[1]); print('a =', x * x, 'b =', (x - 1) ** 2)"
    flags = "run --pareto --lower=-2,-2 --upper 2 --budget 32 --json --plot front.png --"
    assert main([*flags.split(), sys.executable, "-S", "-c", code, "{x}"]) == 0
    printed, rows = json.loads(capsys.readouterr().out), rows_of("pareto-2.csv")
    assert printed["count"] == [len(rows)] and (tmp_path / "pareto.csv").read_text() == "mine"
    assert_allclose([float(row["a"]) for row in rows], [float(row["x[0]"]) ** 2 for row in rows])
    assert len(rows) > 3 and (tmp_path / "front.png").exists()


@pytest.mark.thorough
def test_the_command_line_lists_the_minima_of_a_function(tmp_path):
    (tmp_path / "wells.py").write_text("def f(x):\n    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2\n")
    flags = f"--minima --lower -2 --upper 2 --dim 2 --budget 2000 --csv {tmp_path}/wells.csv"
    assert main(["run", f"{tmp_path}/wells.py:f", *flags.split()]) == 0
    assert sorted(round(float(row["x[0]"]), 3) for row in rows_of(tmp_path / "wells.csv")) == [
        -1,
        1,
    ]
