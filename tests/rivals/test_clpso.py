"""CLPSO against the formulas of its flight and of its exemplars."""

import numpy as np
import pytest

from arq2_jax.methods.rivals import CLPSO

SIZE = 10


@pytest.fixture(scope="module")
def steps(record):
    method = CLPSO(population_size=SIZE, horizon=300, best_pull=0, refresh_gap=2)
    return record(method, 8000, lambda rows: np.sin(1e4 * rows.sum(axis=1)))


def test_personal_bests_and_stalls(steps):
    stalls, exemplars = np.zeros(SIZE), steps[0].after.memory.exemplars
    for step in steps:
        swarm, stalled, improved = step.after.memory, stalls >= 2, step.values < step.f
        np.testing.assert_array_equal(swarm.exemplars[~stalled], exemplars[~stalled])
        stalls, exemplars = np.where(improved, 0, ~stalled * stalls + 1), swarm.exemplars
        np.testing.assert_array_equal(swarm.stalls, stalls)
        np.testing.assert_array_equal(swarm.positions, step.rows)
        points = np.where(improved[:, None], step.rows, step.x)
        step.check_population(points, np.minimum(step.values, step.f))


def test_flight(steps):
    shares, bounces = [], 0
    for generation, step in enumerate(steps):
        old, new, box = step.before.memory, step.after.memory, step.before.box
        bounced = ~np.isclose(old.positions + new.velocities, step.rows, rtol=0, atol=1e-12)
        velocities = np.where(bounced, -2 * new.velocities, new.velocities)
        flown = old.positions + velocities
        mirrored = np.where(flown < box.lower, 2 * box.lower, 2 * box.upper) - flown
        np.testing.assert_allclose(step.rows[bounced], mirrored[bounced], atol=1e-12)
        bounces += bounced.sum()
        assert (abs(velocities) <= 0.2 * box.width + 1e-12).all()

        inertia = (0.9 - 0.5 * min(1, generation / 299)) * (old.stalls < 2)[:, None]
        coasting = inertia * old.velocities
        pull = 1.49445 * (step.x[new.exemplars, np.arange(4)] - old.positions)
        unlimited = (abs(coasting + pull) < 0.2 * box.width) & (abs(pull) > 1e-6)
        shares += [*(velocities - coasting)[unlimited] / pull[unlimited]]
    assert bounces > 0
    quantiles = np.quantile(shares, [0, 0.25, 0.5, 0.75, 1])
    assert quantiles == pytest.approx([0, 0.25, 0.5, 0.75, 1], abs=0.02)


def test_exemplars(steps):
    learned, places = [[] for _ in range(SIZE)], []
    for step in steps:
        for i in np.flatnonzero(step.before.memory.stalls >= 2):
            exemplars = step.after.memory.exemplars[i]
            others = exemplars[exemplars != i]
            learned[i].append(len(others))
            rest = np.delete(step.f, i)
            if len(others) > 1:
                places += [(rest < value).sum() for value in step.f[others]]
    chance = 0.05 + 0.45 * (np.exp(10 * np.arange(SIZE) / (SIZE - 1)) - 1) / (np.exp(10) - 1)
    assert min(map(min, learned)) == 1
    assert [*map(np.mean, learned)] == pytest.approx(4 * chance + (1 - chance) ** 4, abs=0.15)
    assert np.mean(places) == pytest.approx(7 / 3, abs=0.25)  # the lower of two from 0..8
