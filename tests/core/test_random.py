"""The draws against their distributions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from arq2_jax.operators.adaptation import Controls, draw_controls, fresh_pairs
from arq2_jax.operators.random import Stream

pytestmark = pytest.mark.x64

STREAM = Stream.from_key(jax.random.key(0))
MANY = 200_000
UNLIKELY = 1e-4


def drawn(draw):
    return jax.device_get(jax.jit(draw)(STREAM))


def over_steps(draw, count):
    return drawn(lambda stream: jax.vmap(lambda step: draw(stream.at(step)))(jnp.arange(count)))


def is_uniform(labels, kinds):
    counts = np.unique(labels, return_counts=True, axis=0)[1]
    return len(counts) == kinds and stats.chisquare(counts).pvalue > UNLIKELY


def positive_cauchy_cdf(centre):
    law = stats.cauchy(centre, 0.1)
    return lambda x: (law.cdf(x) - law.cdf(0)) / law.sf(0)


@pytest.mark.parametrize(
    ("draw", "cdf"),
    [
        (lambda s: s.uniform(MANY), stats.uniform.cdf),
        (lambda s: s.uniform(MANY, jnp.float64), stats.uniform.cdf),
        (lambda s: s.normal(MANY, float), stats.norm.cdf),
        (lambda s: s.cauchy(0.3, MANY, float), stats.cauchy(0.3, 0.1).cdf),
        (lambda s: s.positive_cauchy(0.05, MANY, float), positive_cauchy_cdf(0.05)),
    ],
)
def test_continuous_draws(draw, cdf):
    assert stats.kstest(drawn(draw), cdf).pvalue > UNLIKELY


def test_controls_and_fresh_pairs():
    means = Controls(jnp.asarray(0.6), jnp.asarray(0.85))
    controls, pairs = drawn(lambda s: (draw_controls(s, means, MANY), fresh_pairs(s, MANY, float)))
    low, high = positive_cauchy_cdf(0.65), positive_cauchy_cdf(1.0)
    laws = [
        (controls.scale, positive_cauchy_cdf(0.6)),
        (controls.crossover, stats.norm(0.85, 0.1).cdf),
        (pairs.scale, lambda x: (low(x) + high(x)) / 2),
        (pairs.crossover, lambda x: stats.cauchy([0.1, 0.95], 0.1).cdf(x).mean()),
    ]
    for (values, cdf), x in itertools.product(laws, [0.01, 0.2, 0.5, 0.7, 0.9, 0.999]):
        assert np.mean(values <= x) == pytest.approx(cdf(x), abs=0.005)
    assert max(controls.crossover.max(), pairs.scale.max(), pairs.crossover.max()) == 1
    assert abs(np.corrcoef(*pairs)[0, 1]) < 0.01


def test_every_bit_is_fair_and_neighbours_are_independent():
    bits = drawn(lambda s: s.bits(MANY))
    shares = [np.mean(bits >> place & 1) for place in range(32)]
    assert np.abs(np.array(shares) - 0.5).max() < 0.005
    for lag, shift in itertools.product([1, 2, 50, 1024], [0, 28]):
        nibbles = bits >> shift & 15
        assert is_uniform(nibbles[lag:] * 16 + nibbles[:-lag], 256)


def test_neighbouring_seeds_steps_and_labels_are_independent():
    keys = jnp.stack([jnp.zeros(MANY), jnp.arange(MANY)], axis=1).astype(jnp.uint32)
    by_seed = np.asarray(jax.jit(jax.vmap(lambda key: Stream.from_key(key).bits()))(keys)) >> 28
    first, second = over_steps(lambda s: (s.fork("a").bits() >> 28, s.fork("b").bits() >> 28), MANY)
    for left, right in [(by_seed[1:], by_seed[:-1]), (first[1:], first[:-1]), (first, second)]:
        assert is_uniform(left * 16 + right, 256)


def test_coins_have_their_probability_and_no_pattern():
    probabilities = np.array([0, 0.01, 0.5, 0.85, 1])
    coins = drawn(lambda s: s.coin(probabilities[:, None], (5, MANY)))
    assert coins.mean(axis=1) == pytest.approx(probabilities, abs=0.004)
    assert coins[-1].all() and not coins[0].any()
    masks = over_steps(lambda s: s.coin(0.5, (8, 16)), 20_000)
    for run in (masks[:, 0, :8], masks[:, :, 0], masks[:, 3, ::2]):
        assert is_uniform(np.packbits(run, axis=1), 256)


def test_the_fast_forms_of_a_draw_give_the_same_numbers():
    rates, first = np.linspace(-0.1, 1.1, 7), np.arange(50) % 3 == 0
    by_row, plain = drawn(lambda s: (s.coins_by_row(rates, 9), s.coin(rates[:, None], (7, 9))))
    assert (by_row == plain).all()
    certain = np.int32([8, 0, 3, 3, 8, 0, 5])
    for dtype in (np.float32, np.float64):
        forced = drawn(lambda s, dtype=dtype: s.coins_by_row(rates.astype(dtype), 9, certain))
        assert (forced == plain | np.eye(9, dtype=bool)[certain]).all()
    table, flat = drawn(lambda s: (s.integers(100, (7, 9)), s.integers(100, 63)))
    assert (table == flat.reshape(7, 9)).all()
    table, flat = drawn(lambda s: (s.normal((7, 9), float), s.normal(63, float)))
    assert table == pytest.approx(flat.reshape(7, 9), abs=1e-6)
    of_two = drawn(lambda s: s.positive_cauchy_of_two(first, (0.65, 1.0), float))
    plain = drawn(lambda s: s.positive_cauchy(np.where(first, 0.65, 1.0), 50, float))
    assert of_two == pytest.approx(plain, rel=1e-4)


def test_integers_and_samples_are_uniform():
    assert is_uniform(drawn(lambda s: s.integers(7, MANY)), 7)
    assert is_uniform(over_steps(lambda s: s.sample(5, 3), 20_000), 5 * 4 * 3)
    assert is_uniform(over_steps(lambda s: s.sample_below(jnp.int32(4), 9, 2), 20_000), 4 * 3)
    large = over_steps(lambda s: s.sample(300, 100), 200)
    assert all(len(set(row)) == 100 for row in large.tolist())
    assert is_uniform(large.ravel(), 300)


def test_donors_are_distinct_even_in_the_smallest_population():
    members = np.arange(50_000, dtype=np.int32) % 5
    rows = np.stack([members, *drawn(lambda s: s.distinct(5, 4, jnp.asarray(members)))], axis=1)
    assert (np.sort(rows, axis=1) == np.arange(5)).all()
    assert is_uniform(rows, 120)
