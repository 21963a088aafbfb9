"""Whole runs against known results. `python -m bench.fidelity` does all seven on both paths."""

import pytest

from bench.fidelity import agrees, final_values


@pytest.mark.parametrize(("name", "parallel"), [("eld4", "map"), ("schwefel", "vmap")])
def test_the_mean_is_the_prototypes(name, parallel):
    values = final_values(name, parallel)
    assert agrees(name, values)
    assert name != "eld4" or values.mean() == pytest.approx(121_176, abs=100)  # As published.
