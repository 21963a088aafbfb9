"""Every iteration of a run against the paper's steps, in plain loops, on the same draws."""

import collections
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax.operators.adaptation import draw_controls, fresh_pairs
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.terms import Evaluation

pytestmark = pytest.mark.x64

N, DIM, TARGETS, ELITE, CAPACITY, POOL, RESTARTS, RESCUE = 20, 4, 12, 3, 30, 5, 2, 12
BUDGET = 6007
LOWER, UPPER = np.array([-5.0, -1.0, 2.0, -50.0]), np.array([5.0, 3.0, 2.0, 10.0])
WIDTH = UPPER - LOWER
METHOD = aj.ARQ2(
    population_size=N,
    tournament_size=POOL,
    quarantine_fraction=0.5,
    restart_fraction=0.1,
    stagnation_limit=3,
    reset_threshold=0.4,
    patience=2,
    phase_threshold=0.9,
)


def objective(points):
    """Rugged, and rounded so that ties and stagnation occur."""
    return np.round((points**2 - 10 * np.cos(2 * np.pi * points)).sum(axis=1), 2)


@jax.jit
def draws_of(state, archived, outliers, superior):
    """The iteration's random numbers. test_random.py checks their distributions."""
    stream, means = state.stream, state.memory.learning.means
    arq, ide, rescue = stream.fork("arq"), stream.fork("ide"), stream.fork("rescue")
    target = arq.fork("target").sample(N, TARGETS)
    return {
        "target": target,
        "controls": draw_controls(arq.fork("controls"), means, TARGETS),
        "elite": arq.fork("elite").integers(ELITE, TARGETS),
        "others": arq.fork("others").distinct(N, 2, target),
        "use_archive": arq.fork("archive").fork("coin").coin(0.5, TARGETS),
        "entry": arq.fork("archive").fork("entry").integers(archived, TARGETS),
        "forced": stream.fork("crossover").fork("forced").integers(DIM, N),
        "pools": stream.fork("tournament").integers(N, (TARGETS, POOL)),
        "overwritten": stream.fork("intake").integers(CAPACITY, N),
        "outlier": rescue.fork("outlier").sample_below(outliers, N, RESCUE),
        "steps": rescue.fork("step").normal((RESCUE, DIM), float),
        "fresh": fresh_pairs(stream.fork("pairs"), N, float),
        "ide_others": ide.fork("others").distinct(N, 4, jnp.arange(N, dtype=jnp.int32)),
        "superior": ide.fork("superior").integers(superior, N),
        "own_base": ide.fork("base").coin(0.5, N),
    }


@jax.jit
def coins_of(state, arq_probability, guided_probability, rates):
    stream = state.stream
    return (
        stream.fork("roulette").coin(arq_probability),
        stream.fork("ide").fork("guided").coin(guided_probability, N),
        stream.fork("crossover").fork("mask").coin(rates[:, None], (N, DIM)),
    )


def reflect(point):
    point = point.copy()
    for j in range(DIM):
        while WIDTH[j] > 0 and not LOWER[j] <= point[j] <= UPPER[j]:
            point[j] = 2 * (LOWER[j] if point[j] < LOWER[j] else UPPER[j]) - point[j]
    return np.where(WIDTH > 0, point, LOWER)


class Paper:
    """One iteration from a copy of the state. Its fields end as the next state's should."""

    def __init__(self, state, fired):
        self.state, self.fired = state, fired
        archive, credit, learning = jax.device_get(state.memory)
        self.x, self.f = np.array(state.population.points), np.array(state.population.score.value)
        self.archive = list(archive.points[: archive.size])
        self.pairs = np.stack(learning.pairs, axis=1)
        self.means = np.array(learning.means)
        self.credit, self.banked = credit.current.copy(), credit.banked.copy()
        self.resets, self.bootstrap = int(credit.resets), int(credit.bootstrap)
        self.stagnation, self.record = int(learning.stagnation.length), learning.stagnation.record
        self.threshold, self.streak = float(learning.phase.threshold), int(learning.phase.streak)
        self.best_x, self.best_f = np.array(state.best.points), float(state.best.score.value)
        self.progress, self.room = int(state.nfev) / BUDGET, BUDGET - int(state.nfev)

        self.order = np.argsort(self.f, kind="stable")
        q1, q3 = np.percentile(self.f, [25, 75])
        self.outliers = [i for i in self.order[::-1] if self.f[i] >= q3 + (q3 - q1)]
        self.share = 0.1 + 0.9 * 10 ** (5 * (self.progress - 1))
        superior = max(2, math.floor(self.share * N + 0.5))
        drawn = draws_of(state, len(self.archive), len(self.outliers), superior)
        self.draw = SimpleNamespace(**jax.device_get(drawn))

    def coins(self, arq=0.0, guided=0.0, rates=()):
        return jax.device_get(coins_of(self.state, arq, guided, np.pad(rates, (0, N - len(rates)))))

    def choose_branch(self):
        if self.bootstrap > 0:
            self.bootstrap -= 1
            return True
        probability = self.credit[0] / self.credit.sum()
        use_arq = self.coins(arq=probability)[0]
        if min(probability, 1 - probability) < METHOD.reset_threshold:
            self.banked += self.credit - 2
            self.credit[:] = 2
            self.resets += 1
            self.fired["reset"] += 1
        return use_arq

    def cross(self, targets, donors, rates):
        masks = self.coins(rates=rates)[2]
        return [
            reflect(np.where(masks[k] | (np.arange(DIM) == self.draw.forced[k]), donor, self.x[i]))
            for k, (i, donor) in enumerate(zip(targets, donors, strict=True))
        ]

    def arq_rows(self):
        draw, x = self.draw, self.x
        self.scales = np.clip(draw.controls.scale, 0.05, 1.4)
        pull = 0.7 if self.progress < 0.2 else 0.8 if self.progress < 0.4 else 1.2
        donors = []
        for k, i in enumerate(draw.target):
            from_archive = draw.use_archive[k] and self.archive
            second = self.archive[draw.entry[k]] if from_archive else x[draw.others[1][k]]
            towards_elite = pull * (x[self.order[draw.elite[k]]] - x[i])
            donors.append(x[i] + self.scales[k] * (towards_elite + x[draw.others[0][k]] - second))
        rows = self.cross(draw.target, donors, draw.controls.crossover)

        quarantined = [self.outliers[k] for k in draw.outlier[: len(self.outliers) // 2]]
        self.restarted = list(self.order[::-1][:RESTARTS]) if self.stagnation >= 3 else []
        centroid = x[self.order[: N // 2]].mean(axis=0)
        around = [(centroid, 0.1)] * len(quarantined) + [(self.best_x, 0.18)] * len(self.restarted)
        for k, (centre, spread) in enumerate(around):
            rows.append(reflect(centre + spread * WIDTH * draw.steps[k]))
        self.rescued = quarantined + self.restarted
        self.fired.update(quarantine=len(quarantined), restart=bool(self.restarted))
        return rows

    def slot_of(self, k, row, value):
        if k >= TARGETS:
            return self.rescued[k - TARGETS]
        if value < self.f[self.draw.target[k]]:
            return self.draw.target[k]
        distances = (((self.x - row) / np.where(WIDTH > 0, WIDTH, 1)) ** 2).sum(axis=1)
        slot = min(self.draw.pools[k], key=lambda member: (distances[member], -member))
        self.fired["tournament"] += value < self.f[slot]
        return slot

    def arq_select(self, rows, values):
        winners, successes = {}, []
        for k, (row, value) in enumerate(zip(rows, values, strict=True)):
            slot = self.slot_of(k, row, value)
            if value < self.f[slot]:
                if k < TARGETS:
                    successes.append((k, self.f[slot] - value))
                self.fired["contested slot"] += slot in winners
                if slot not in winners or value < values[winners[slot]]:
                    winners[slot] = k
        for slot, k in sorted(winners.items()):
            if len(self.archive) < CAPACITY:
                self.archive.append(self.x[slot].copy())
            else:
                self.archive[self.draw.overwritten[slot]] = self.x[slot].copy()
                self.fired["archive full"] += 1
            self.x[slot], self.f[slot] = rows[k], values[k]
            if k >= TARGETS or slot != self.draw.target[k]:
                self.pairs[slot] = self.draw.fresh.scale[slot], self.draw.fresh.crossover[slot]
        if successes:
            won, gains = (np.array(column) for column in zip(*successes, strict=True))
            lehmer = (gains * self.scales[won] ** 2).sum() / (gains * self.scales[won]).sum()
            crossover = np.average(self.draw.controls.crossover[won], weights=gains)
            self.means = 0.9 * self.means + 0.1 * np.array([lehmer, crossover])
        self.credit[0] += len(successes) / N
        waited = 0 if self.restarted else self.stagnation
        self.stagnation = 0 if self.best_f < self.record.value else waited + 1

    def ide_rows(self):
        draw, x, late = self.draw, self.x, self.progress > self.threshold
        self.fired["late" if late else "early"] += 1
        guided = self.coins(guided=0.5 if late else 0.9 * self.share)[1]
        donors = []
        for i, (o, r1, r2, r3) in enumerate(zip(*draw.ide_others, strict=True)):
            guide = x[self.order[draw.superior[i]]] if guided[i] else x[r1]
            base = x[i] if late and draw.own_base[i] else x[o]
            donors.append(base + self.pairs[i, 0] * (guide - x[o] + x[r2] - x[r3]))
        return self.cross(range(N), donors, self.pairs[:, 1])

    def ide_select(self, rows, values):
        improved = [i for i, value in enumerate(values) if value < self.f[i]]
        self.x[improved], self.f[improved] = rows[improved], values[improved]
        self.credit[1] += len(improved) / N
        if self.progress < self.threshold:
            self.streak = 0 if improved else self.streak + 1
            if self.streak >= 2:
                self.threshold = self.progress
                self.fired["patience"] += 1


def assert_same_state(paper, state):
    archive, credit, learning = jax.device_get(state.memory)
    assert_array_equal(state.population.points, paper.x)
    assert_array_equal(state.population.score.value, paper.f)
    assert_array_equal(archive.points[: archive.size], np.reshape(paper.archive, (-1, DIM)))
    # F is drawn in single precision, and two programs may round it differently.
    assert_allclose(np.stack(learning.pairs, axis=1), paper.pairs, rtol=1e-6)
    assert_allclose(learning.means, paper.means, rtol=1e-6)
    assert_allclose([credit.current, credit.banked], [paper.credit, paper.banked], rtol=1e-12)
    assert (credit.resets, credit.bootstrap) == (paper.resets, paper.bootstrap)
    assert (learning.stagnation.length, learning.phase.streak) == (paper.stagnation, paper.streak)
    assert_allclose(learning.phase.threshold, paper.threshold, rtol=1e-12)
    assert_array_equal(state.best.points, paper.best_x)


@pytest.fixture(scope="module")
def checked_run():
    """Steps a run to the end of its budget, and compares after every iteration."""
    fired = collections.Counter()
    box = Box.between(jnp.asarray(LOWER), jnp.asarray(UPPER))
    state = jax.jit(lambda key: METHOD.initial_state(key, box, BUDGET, constrained=False))(
        jax.random.key(3)
    )
    first = METHOD.first_batch(state)
    state = jax.jit(METHOD.first_step)(
        state, first, Evaluation(Score(objective(np.asarray(first.rows))))
    )
    propose, select = jax.jit(METHOD.next_batch), jax.jit(METHOD.next_step)
    while state.nfev < BUDGET:
        paper, batch = Paper(state, fired), propose(state)
        use_arq = paper.choose_branch()
        expected = (paper.arq_rows() if use_arq else paper.ide_rows())[: paper.room]
        rows = np.asarray(batch.rows)[: batch.count]
        assert_allclose(rows, expected, rtol=1e-6, atol=1e-6)

        values = objective(rows)
        if values.min() < paper.best_f:
            paper.best_x, paper.best_f = rows[values.argmin()], values.min()
        (paper.arq_select if use_arq else paper.ide_select)(rows, values)
        # Padding is told a wonderful value, which must count for nothing.
        told = np.pad(values, (0, len(batch.rows) - len(rows)), constant_values=-1e9)
        state = select(state, batch, Evaluation(Score(told)))
        assert_same_state(paper, state)
        fired["arq" if use_arq else "ide"] += 1
    return state, fired


@pytest.mark.parametrize(
    "event",
    [
        *("quarantine", "restart", "reset", "patience"),
        *("tournament", "contested slot", "archive full", "early", "late"),
    ],
)
def test_the_checked_run_met(checked_run, event):
    assert checked_run[1][event] > 0


def test_diagnostics_count_what_happened(checked_run):
    state, fired = checked_run
    info = METHOD.info(state)
    assert state.nfev == BUDGET
    assert (info["arq_iterations"], info["ide_iterations"]) == (fired["arq"], fired["ide"])
    assert (info["quarantined"], info["restarts"]) == (fired["quarantine"], fired["restart"])
    assert info["resets"] == fired["reset"]
