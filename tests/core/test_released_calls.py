"""A call of an earlier release has the answer that it had there, to within its convergence."""

import json

import pytest

from tests.fixtures import released_calls

RECORDED = [
    pytest.param(*(record := json.loads(line)), id=f"{path.stem}-{record[0]}")
    for path in sorted(released_calls.FOLDER.glob("*.jsonl"))
    for line in path.read_text().splitlines()
]


@pytest.mark.parametrize(("name", "before"), RECORDED)
@pytest.mark.slow_but_for("0.1.0-box", "0.1.0-seeds", "0.1.0-key", "0.1.0-host")
def test_the_answer_is_the_same(name, before):
    now = released_calls.answer(name)
    for field, expected in before.items():
        found = now[field]
        assert (found["shape"], found["dtype"]) == (expected["shape"], expected["dtype"]), field
        if "values" in expected:
            tolerance = 5e-3 if field.startswith("['x']") else 5e-5
            assert found["values"] == pytest.approx(expected["values"], abs=tolerance), field
