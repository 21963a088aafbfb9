"""A space in a TOML file, as people type it."""

import pytest

from arq2_jax.cli.space_file import read_space

FILE = """\
rate = { lower = 0.5, upper = 2.0, log = true }  # 1/s; or less
kind = { options = ["a;b", "True"] }
cache = "off"

[cells]
type = "integer"
lower = -1
upper = 8
step = 3
"""
VARIANTS = {
    "plain": FILE,
    "byte-order mark": FILE.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": FILE.encode("utf-16"),
    "decimal commas": FILE.replace("0.5,", "0,5;").replace("2.0", "2,0"),
    "short numbers": FILE.replace("0.5", ".5").replace("2.0", "2."),
    "capitals": FILE.replace("lower", "Lower").replace("true", "True").replace("int", "Int"),
    "other words": FILE.replace("lower", "min").replace("options", "choices"),
    "from a word processor": FILE.replace('"off"', "“off”").replace("= -", "=\u00a0−"),
    "title": "The wing, second try\n\n```toml\n" + FILE + "```",
    "semicolons": FILE.replace("= 8", "= 8;").replace("true }", "true, }"),
    "bare list": FILE.replace('{ options = ["a;b", "True"] }', '["a;b", "True"]'),
    "wrapped": "[variables]\n" + FILE.replace("[cells]", "[variables.cells]"),
    "listed": FILE.replace("[cells]", '[[variables]]\nname = "cells"'),
    "bounds": FILE.replace("lower = -1\nupper = 8", "bounds = [-1, 8]"),
}


def read(tmp_path, content):
    path = tmp_path / "space.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_space(path)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_space_as_people_type_it(variant, tmp_path):
    assert {name: repr(leaf) for name, leaf in read(tmp_path, VARIANTS[variant]).items()} == {
        "rate": "Real(lower=0.5, upper=2.0, log=True, shape=(), step=None)",
        "kind": "Choice(options=['a;b', 'True'])",
        "cache": "'off'",
        "cells": "Integer(lower=-1, upper=8, log=False, shape=(), step=3)",
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("upper = 8", "upper = 8,000", r"line 8: cells.upper is 8,000, which could be 8 or 8000"),
        ("upper = 8", "uper = 8", r"line 8: cells.uper is unknown"),
        ("upper = 8", "", r"line 5: cells has no upper"),
        ("upper = 8", "upper = -3", r"line 5: cells has its lower, -1, above"),
        ("upper = 8", "upper = 8.5", r"line 5: .*must be whole"),
        ("upper = 8", "upper = 8\nmax = 9", r"line 9: .*second time"),
        ("upper = 8", "upper = 8\ndepth = { lower = 0, upper = 1 }", r"line 9: cells.depth"),
        ("step = 3", "step = 0.5", r"line 9: cells.step must be a whole number above 0"),
        ("0.5", "0", r"line 1: rate has log = true"),
        ('"off"', "[0, 1]", r"line 3: cache could be a range or two options"),
        ('"off"', "off", r"line 3: this is not TOML.*cache = off"),
        (FILE, "a = 1", "no variable"),
        pytest.param("cache", "#" * 10**6, "limit of 1 MB", id="large"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_line(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, FILE.replace(old, new))
