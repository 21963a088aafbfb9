"""The evolution's trials and populations, against formulas and plain NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from arq2_jax.methods.plus.evolution import search, trials
from arq2_jax.methods.plus.evolution.state import is_on_faces
from arq2_jax.methods.plus.search import Account, Told, Turn
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.random import Stream

pytestmark = pytest.mark.x64

DIM, SIZE = 8, 100
POINTS = np.random.default_rng(0).random((SIZE, DIM))
MIDDLE = np.full(DIM, 0.5)


def situation(points=POINTS, best=MIDDLE, **tuning):
    """A turn in the unit box, and an evolution whose members are sorted."""
    box, many = Box.between(jnp.zeros(DIM), jnp.ones(DIM)), jnp.int32(10**6)
    record = Population(jnp.asarray(best), Score(jnp.float64(0)))
    stream, scores = Stream.from_key(jax.random.key(0)), [record.score] * 2
    turn = Turn(Tuning(**tuning), 96, box, None, stream, None, record, *scores, *[many] * 4)
    members = Population(jnp.asarray(points), Score(jnp.arange(float(len(points)))))
    own = search._unseeded(turn, members.points, len(points))
    return turn, own._replace(newest=members, elite=members, missing=jnp.int32(0))


def proposed(turn, own):
    return np.asarray(jax.jit(lambda: trials.propose(turn, own))()[0])


def touching(faces):
    return np.where(np.arange(DIM) < faces, 0, 0.5)


@pytest.mark.parametrize("faces", [0, 3])
def test_trials_are_clipped_only_while_the_best_point_is_on_faces(faces):
    rows = proposed(*situation(best=touching(faces), evolution_central=0))
    assert ((rows >= 0) & (rows <= 1)).all()
    share = np.isin(rows, [0, 1]).mean()
    assert share > 0.05 if faces else share == 0


def test_one_face_counts_only_after_the_first_turn_and_a_crowded_rim_always():
    turn, own = situation(0.2 + 0.6 * POINTS, touching(1))
    assert not is_on_faces(turn, own)
    assert is_on_faces(turn._replace(spent=np.eye(len(Account))[Account.EVOLUTION]), own)
    assert is_on_faces(*situation(np.where(np.arange(DIM) < 3, 0.95, POINTS)))


def test_a_central_trial_starts_at_the_weighted_mean_of_the_better_half():
    rows = proposed(*situation(evolution_central=1, evolution_central_scale=0))
    centre = np.average(POINTS[:50], axis=0, weights=np.arange(50, 0, -1))
    assert_allclose(rows, np.tile(centre, (len(rows), 1)), atol=1e-12)


def test_a_classic_trial_is_a_member_plus_a_difference_of_two():
    points = 0.45 + 0.1 * POINTS[:10]
    turn, own = situation(points, evolution_classic_least=1, evolution_classic_rate=1)
    rows = proposed(turn, own._replace(classic=jnp.bool_(True)))
    possible = np.array([a + b - c for a, b, c in itertools.product(points, repeat=3)])
    assert np.abs(rows[:, None] - possible).max(axis=2).min(axis=1).max() < 1e-12
    assert len(np.unique(rows, axis=0)) > 50


@pytest.mark.parametrize(("reach", "low", "high"), [(0, 0, 1), (0.1, 0.85, 1)])
def test_the_first_members_cover_what_is_in_reach_evenly(reach, low, high):
    turn, own = situation(best=np.full(DIM, 0.95))
    rows = proposed(turn, own._replace(missing=own.size, reach=jnp.float64(reach)))
    shares = np.linspace(0, 1, 5)
    assert low <= rows.min() and rows.max() <= high
    assert_allclose(np.quantile(rows, shares), low + shares * (high - low), atol=(high - low) / 15)


@pytest.mark.parametrize("classic", [False, True])
def test_a_winner_pushes_out_the_oldest_member_or_in_a_classic_turn_its_target(classic):
    turn, own = situation()
    own, targets = own._replace(classic=jnp.bool_(classic)), np.asarray(trials.targets(turn, own))
    rows, wins = np.random.default_rng(1).random((len(targets), DIM)), targets % 3 == 0
    told = Told(rows, Score(targets + np.where(wins, -0.5, 0.5)), np.ones(len(rows), bool))
    expected = POINTS.copy()
    if classic:
        expected[targets[wins]] = rows[wins]
    else:
        expected = np.vstack([rows[wins], POINTS])[:SIZE]
    assert_array_equal(jax.jit(lambda: search._learn(turn, own, told))().newest.points, expected)


merged = jax.jit(search.merged)


@given(st.integers(0, 1000))
def test_the_elite_takes_in_the_winners_as_a_stable_sort_would(seed):
    rng = np.random.default_rng(seed)
    old, new = (rng.choice([0, 1, 2, np.inf], (count, 2)).tolist() for count in (9, 5))
    rows, won = [(*pair, at) for at, pair in enumerate(new + sorted(old))], rng.random(5) < 0.6

    def population(rows):
        violation, value, number = np.array(rows, float).T
        return Population(number[:, None], Score(value, violation))

    found = merged(population(rows[5:]), population(rows[:5]), won)
    expected = population(sorted([*itertools.compress(rows, won), *rows[5:]])[:9])
    jax.tree.map(assert_array_equal, found, expected)
