"""Drivers compile a run's kinds of batch one by one: all that it can reach, and no more."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import arq2_jax as aj
from arq2_jax.call import Call
from arq2_jax.methods.plus.portfolio import HANDOVER, kinds_of
from arq2_jax.run import steps
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions
from tests.support import LOWER, UPPER, sphere

TERMS = {
    "value": (sphere, {}),
    "noise": (lambda x, key: sphere(x), {"noisy": True}),
    "constraints": (sphere, {"constraints": lambda x: x[:1]}),
    "residuals": (lambda x: x, {"least_squares": True}),
}


def job_and_run(dim, terms="value", **options):
    fun, more = TERMS[terms]
    options = CallOptions.among({"method": "arq2+", **options, **more})
    job = Call(fun, -np.ones(dim), np.ones(dim), options).job
    return job, jax.eval_shape(steps.begin, job, options.seed.keys[0])


def reached(job, run):
    kinds = kinds_of(job.method._searches_of(run.state))
    return [kinds[phase - 1][0].name for phase in job.phases[1:]]


@pytest.mark.parametrize(("terms", "discrete"), list(itertools.product(TERMS, [False, True])))
def test_every_kind_of_batch_is_a_phase(terms, discrete):
    job, run = job_and_run(3, terms, integer=[True, False, False] if discrete else None)
    searches = job.method._searches_of(run.state)
    assert job.phases == list(range(1 + len(kinds_of(searches))))


@pytest.mark.parametrize("way", ["plain", "jit"])
@pytest.mark.slow_but_for("plain")
def test_a_long_constrained_run_with_integers_reaches_its_last_search(way):
    def solve():
        options = {"integer": [True, False, False], "constraints": lambda x: 1.2 - x[:1] - x[1:2]}
        return aj.minimize(sphere, LOWER, UPPER, method="arq2+", budget=4000, **options)

    run = (jax.jit(solve) if way == "jit" else solve)()
    assert run.nfev == 4000 and run.info["evolution_evaluations"] > 0
    assert_allclose(run.x, [1, 0.2, 0], atol=2e-3)


@pytest.mark.parametrize(
    ("budget", "absent"),
    [
        (100, {"coordinates", "evolution", "lines"}),
        (600, {"quadratic", "evolution"}),
        (900, {"quadratic"}),
    ],
)
def test_a_budget_rules_searches_out(budget, absent):
    job, run = job_and_run(3, budget=budget)
    assert set(reached(job, run)) - set(reached(job.trimmed(), run)) == absent


@pytest.mark.slow
@pytest.mark.x64
def test_leaving_them_out_changes_no_run(monkeypatch):
    def solve():
        return aj.minimize(lambda x: abs(x).sum(), LOWER, UPPER, method="arq2+", budget=600)

    trimmed = jax.jit(lambda: solve())()
    monkeypatch.setattr(Job, "trimmed", lambda job: job)
    whole = jax.jit(lambda: solve())()
    assert trimmed.info == whole.info
    assert_allclose(trimmed.population, whole.population, atol=1e-9)


def test_a_stored_run_in_a_search_that_is_left_out_hands_over():
    job, run = job_and_run(3, budget=900)
    phases = []
    for phase in job.phases:
        state = run.state._replace(memory=run.state.memory._replace(phase=jnp.int32(phase)))
        phases.append(int(job.trimmed().method.next_phase(state)))
    assert phases == [HANDOVER, HANDOVER, *job.phases[2:]]
