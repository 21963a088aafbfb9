"""The same programs through SciPy's function and through ours, and SciPy's own tests on ours."""

import contextlib
import functools
import multiprocessing.pool
import warnings

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, rosen

from arq2_jax.scipy import arq2, differential_evolution
from tests.support import Recorder, inside

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
    from scipy.optimize.tests import test__differential_evolution as scipys_tests

pytestmark = pytest.mark.filterwarnings(
    "ignore:(delta_grad|Singular Jacobian|.*overridden updating|.*didn't find a solution)"
)
BOX = [(-2, 2), (-2, 2)]


def ackley(x, shift=0.0):
    x = x - shift
    ripple = np.exp(np.cos(2 * np.pi * x).mean(axis=0))
    return 21 + np.e - 20 * np.exp(-0.2 * np.sqrt((x**2).mean(axis=0))) - ripple


DISC = NonlinearConstraint(lambda x: np.array([x[0] ** 2 + x[1] ** 2]), -np.inf, 1)
PROGRAMS = {
    "defaults": (rosen, {}),
    "minimum 0 at the origin": (lambda x: x @ x, {}),
    "Bounds": (rosen, {"bounds": Bounds([-2, -2], [0.5, 2])}),
    "equal bounds": (rosen, {"bounds": [(1, 1), (0, 2)], "popsize": 30}),
    "args": (ackley, {"args": (0.7,)}),
    "seed": (ackley, {"rng": None, "seed": 3}),
    "generator": (ackley, {"rng": np.random.default_rng(3)}),
    "maxiter": (rosen, {"maxiter": 5}),
    "tol": (ackley, {"tol": 1e-10, "polish": False}),
    "atol": (rosen, {"tol": 0, "atol": 1e-9, "polish": False}),
    "x0": (rosen, {"x0": [1, 1], "maxiter": 0, "polish": False}),
    "sobol": (ackley, {"init": "sobol"}),
    "halton": (ackley, {"init": "halton"}),
    "random": (ackley, {"init": "random"}),
    "init array": (rosen, {"init": np.random.default_rng(0).normal(size=(30, 2)) * 2}),
    "integrality": (ackley, {"args": (0.7,), "integrality": [True, False]}),
    "linear": (rosen, {"constraints": LinearConstraint([[1, 1]], -np.inf, 1.9)}),
    "nonlinear": (rosen, {"constraints": [DISC, LinearConstraint([[0, 1]], -1, 0.5)]}),
    "Bounds as a constraint": (
        ackley,
        {"constraints": Bounds(-1, 1), "polish": False, "tol": 1e-9},
    ),
    "workers": (np.linalg.norm, {"workers": 2, "updating": "deferred", "atol": 1e-7}),
    "map": (rosen, {"workers": map, "updating": "deferred"}),
    "vectorized": (rosen, {"vectorized": True, "constraints": DISC}),
    "polish function": (rosen, {"maxiter": 2, "polish": scipy.optimize.minimize}),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow
def test_a_program_does_as_well_as_with_scipy(name):
    func, options = PROGRAMS[name]
    options = {"bounds": BOX, "rng": 1, **options}
    options = {key: value for key, value in options.items() if value is not None}
    ours = differential_evolution(func, **options)
    # SciPy's own workers would fork this process, which holds JAX's threads.
    theirs = scipy.optimize.differential_evolution(func, **options | {"workers": 1})
    assert isinstance(ours, OptimizeResult) and set(ours) | {"jac"} == set(theirs) | {"jac"}
    assert ours.fun <= theirs.fun + 1e-6
    assert ours.fun == pytest.approx(func(ours.x, *options.get("args", ())))
    assert ours.success == theirs.success and ours.get("maxcv", 0) == 0
    assert ours.population.shape == theirs.population.shape
    assert ours.population_energies[0] == ours.fun


NOT_FOR_US = {
    "test_init_with_invalid_strategy",  # ARQ2 has no `strategy`.
    "test_strategy_fn",
    "test_intermediate_result",  # It needs a schedule that is blind to `maxiter`.
}
CALLERS = [
    name
    for name, test in vars(scipys_tests.TestDifferentialEvolutionSolver).items()
    if name.startswith("test_") and "differential_evolution" in test.__code__.co_names
]


# Its one seed passes with the rounding of the code that users get, which only slow tests compile.
OURS = [
    pytest.param(name, marks=[pytest.mark.slow] * (name == "test_L4"))
    for name in CALLERS
    if name not in NOT_FOR_US
]


def test_scipys_tests_are_found():
    assert len(CALLERS) >= 25 and set(CALLERS) > NOT_FOR_US


@pytest.mark.filterwarnings("ignore:.*ignoring strategy")
@pytest.mark.parametrize("name", OURS)
def test_scipys_own_test_passes_on_ours(name, monkeypatch):
    calls = []

    def ours(*args, **options):
        calls.append(args)
        return differential_evolution(*args, **options)

    monkeypatch.setattr(scipys_tests, "differential_evolution", ours)
    np.random.seed(0)  # noqa: NPY002 (for the calls that have no seed)
    suite = scipys_tests.TestDifferentialEvolutionSolver()
    suite.setup_method()
    try:
        getattr(suite, name)()
    finally:
        suite.teardown_method()
    assert calls


BOTH = pytest.mark.parametrize(
    "solve", [scipy.optimize.differential_evolution, differential_evolution], ids=["scipy", "ours"]
)


@BOTH
def test_floating_point_errors_are_raised_in_the_users_code_alone(solve):
    seen = set()

    def noting(function):
        return lambda *given: seen.add(np.geterr()["under"]) or function(*given)

    disc = NonlinearConstraint(noting(DISC.fun), -np.inf, 1)
    options = {"rng": 0, "maxiter": 30, "callback": noting(lambda x, convergence: False)}
    with np.errstate(all="raise"):
        assert solve(noting(lambda x: x @ x), BOX, **options).fun < 1e-9
        assert solve(noting(rosen), BOX, constraints=disc, polish=False, **options).maxcv == 0
        with pytest.raises(FloatingPointError):
            solve(lambda x: np.log(x[0]), BOX, rng=0)
    assert seen == {"raise"}


@BOTH
def test_a_polish_may_pass_args_itself(solve):
    polish = functools.partial(scipy.optimize.minimize, args=(0.7,))
    result = solve(lambda x, a: ((x - a) ** 2).sum(), BOX, (0.7,), maxiter=1, polish=polish, rng=0)
    assert_allclose(result.x, 0.7, atol=1e-6)


@BOTH
def test_maxiter_may_stand_for_no_limit(solve):
    result = solve(ackley, BOX, maxiter=10**10, rng=0)
    assert result.success and result.nit < 200 and result.fun == pytest.approx(1, abs=1e-3)


@BOTH
def test_a_set_of_constraints(solve):
    both = {DISC, LinearConstraint([[0, 1]], -1, 0.5)}
    assert_allclose(solve(rosen, BOX, constraints=both, rng=0).x, [0.7086, 0.5], atol=2e-3)


def test_the_default_method_is_arq2():
    default = differential_evolution(rosen, BOX, maxiter=3, rng=0)
    named = differential_evolution(rosen, BOX, maxiter=3, rng=0, method="arq2")
    assert_array_equal(default.population, named.population)


def refilling(function, buffer):
    def refill(x):
        buffer[:] = np.ravel(function(x))
        return buffer

    return refill


@pytest.mark.parametrize("workers", [1, map])
@pytest.mark.parametrize("buffer", [np.zeros, lambda size: [0.0] * size], ids=["array", "list"])
def test_a_function_may_refill_what_it_returned(buffer, workers):
    def solve(wrap):
        disc = NonlinearConstraint(wrap(DISC.fun), -np.inf, 1)
        options = {"workers": workers, "maxiter": 20, "rng": 0}
        return differential_evolution(wrap(rosen), BOX, constraints=disc, **options)

    fresh = solve(lambda function: function)
    refilled = solve(lambda function: refilling(function, buffer(1)))
    assert_allclose(refilled.x, [0.7864, 0.6177], atol=1e-3)
    assert_array_equal(refilled.x, fresh.x)
    assert refilled.maxcv == 0 and refilled.nfev == fresh.nfev


@BOTH
def test_a_callback_is_told_whether_the_best_point_is_feasible(solve):
    narrow = NonlinearConstraint(lambda x: [x[0] - 0.3, x[1]], -1e-3, 1e-3)
    seen = []

    def callback(intermediate_result):
        now = intermediate_result
        excess = np.maximum(np.abs(narrow.fun(now.x)) - 1e-3, 0)
        assert_allclose(now.constr, [excess], atol=1e-15)
        assert now.maxcv == now.constr_violation == now.constr[0].max()
        assert now.success is not excess.any().item()
        assert_array_equal(now.population[0], now.x)
        seen.append(now.success)
        return now.success

    solve(rosen, BOX, constraints=narrow, callback=callback, polish=False, rng=0)
    assert not seen[0] and seen[-1]


def test_a_callback_may_overwrite_what_it_is_given():
    def scribble(intermediate_result):
        for name in ("x", "population", "population_energies"):
            intermediate_result[name][...] = 0

    plain = differential_evolution(rosen, BOX, maxiter=5, rng=0)
    assert_array_equal(
        differential_evolution(rosen, BOX, maxiter=5, rng=0, callback=scribble).x, plain.x
    )


@pytest.mark.parametrize(
    "options",
    [
        {"func": lambda x: x},
        {"func": lambda x: (1.0, x)},
        {"func": lambda x: x, "workers": map},
        {"func": lambda x: x, "vectorized": True},
        {"workers": lambda func, points: [0.0]},
        {"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)},
        {"constraints": NonlinearConstraint(lambda x: x.T, 0, 1), "vectorized": True},
    ],
)
def test_an_output_of_the_wrong_shape_raises_scipys_error(options):
    options = {"func": rosen, "bounds": BOX, "updating": "deferred", "maxiter": 1, **options}
    with pytest.raises(RuntimeError):
        scipy.optimize.differential_evolution(**options)
    with pytest.raises(RuntimeError, match="shape"):
        differential_evolution(**options)


def test_a_functions_own_error_is_left_as_it_is():
    with pytest.raises(ValueError, match="not enough values") as caught:
        differential_evolution(lambda x: int("not enough values"), BOX)
    assert type(caught.value) is ValueError


def test_a_vectorized_call_counts_once():
    shapes = []

    def counted(x):
        shapes.append(x.shape)
        return rosen(x)

    result = differential_evolution(counted, BOX, maxiter=3, vectorized=True, rng=0)
    assert result.nfev == len(shapes) and shapes[0] == (2, 30) and shapes[-1] == (2, 1)


@pytest.mark.parametrize(
    ("local", "usable"),
    [
        (np.ones(2), False),
        (OptimizeResult(fun=0.0, success=True), False),
        (OptimizeResult(x=np.ones(3), fun=0.0, success=True), False),
        (OptimizeResult(x=np.zeros(2), fun=-1.0, success=False), True),
        (OptimizeResult(x=np.full(2, 9.0), fun=-1.0, success=True), True),
        (OptimizeResult(x=np.full(2, np.nan), fun=-1.0, success=True), True),
        (OptimizeResult(x=np.ones(2)), True),
    ],
)
def test_a_bad_polish_gives_no_wrong_value_and_loses_no_run(local, usable):
    options = {"maxiter": 3, "rng": 0}
    unpolished = differential_evolution(rosen, BOX, polish=False, **options)
    with (
        contextlib.nullcontext() if usable else pytest.raises(ValueError, match="polish") as caught
    ):
        result = differential_evolution(rosen, BOX, polish=lambda *_, **__: local, **options)
    result = result if usable else caught.value.result
    assert result.fun == rosen(result.x) <= unpolished.fun


def test_counts_box_and_repeatability():
    seen = Recorder(lambda x: x[1])
    result = differential_evolution(seen, BOX, maxiter=7, tol=0, polish=False, rng=0)
    assert result.nfev == len(seen.take()) == 8 * 30 and result.nit == 7
    assert not result.success and "Maximum number of iterations" in result.message
    result = differential_evolution(seen, BOX, maxiter=7, constraints=Bounds(-1, 9), rng=0)
    points = seen.take()
    assert result.nfev == len(points) and inside(points, -2, 2) and (points[:100] >= -1).all()

    with multiprocessing.pool.ThreadPool(2) as pool:
        pooled = differential_evolution(
            rosen, BOX, maxiter=5, seed=np.random.RandomState(5), workers=pool.map
        )
    np.random.seed(5)  # noqa: NPY002
    assert_array_equal(differential_evolution(rosen, BOX, maxiter=5).x, pooled.x)


def test_both_forms_of_callback(capsys):
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.nit)
        if intermediate_result.nit == 3:
            raise StopIteration

    def classic(x, convergence):
        seen.append((x.shape, convergence > 0))
        return True

    result = differential_evolution(rosen, BOX, callback=modern, disp=True)
    assert seen == [1, 2, 3] and result.nit == 3 and not result.success
    assert "callback" in result.message and "step 3: f(x)=" in capsys.readouterr().out
    assert differential_evolution(rosen, BOX, callback=classic).nit == 1
    assert seen[3:] == [((2,), True)]


def test_settings_of_classic_de_are_accepted_with_a_warning():
    with pytest.warns(UserWarning, match="ignoring strategy, mutation, recombination"):
        result = differential_evolution(rosen, BOX, (), "rand2exp", mutation=0.9, recombination=1)
    assert_allclose(result.x, 1, atol=1e-4)


def test_nan_failures_and_bad_input():
    half = differential_evolution(lambda x: np.nan if x[0] > 0 else x @ x + 1, BOX, rng=0)
    assert half.fun == pytest.approx(1, abs=1e-2)
    assert not differential_evolution(lambda x: np.nan, BOX, maxiter=2).success
    assert not differential_evolution(
        rosen, BOX, maxiter=2, constraints=Bounds(5, 6), polish=False
    ).success
    values = iter([3.0, 1.0, 2.0])
    with pytest.raises(StopIteration) as caught:
        differential_evolution(lambda x: next(values), BOX)
    assert caught.value.result.fun == 1 and caught.value.x.shape == (2,)
    for options, cause in [
        ({"bounds": [(0, None)]}, "finite.*coordinate 0"),
        ({"bounds": [0, 1]}, "pair for each variable"),
        ({"x0": [3, 0]}, "x0 must lie inside"),
        ({"init": "grid"}, "init must be one of"),
        ({"init": np.zeros((4, 2))}, "S > 4"),
        ({"constraints": {"type": "ineq"}}, "NonlinearConstraint"),
    ]:
        with pytest.raises(ValueError, match=cause):
            differential_evolution(rosen, **{"bounds": BOX, **options})


def test_as_a_method_of_minimize():
    def solve(fun=ackley, **options):
        options = {"bounds": BOX, "options": {"rng": 0}, **options}
        return scipy.optimize.minimize(fun, [2, 2], method=arq2, **options)

    seen = []
    result = solve(args=(0.5,), bounds=Bounds(-2, 2), tol=1e-8, callback=seen.append)
    assert_allclose(result.x, 0.5, atol=1e-6)
    assert result.status == 0 and len(seen) == result.nit and seen[0].shape == (2,)
    on_line = {"type": "eq", "fun": lambda x, total: x.sum() - total, "args": (1,)}
    right = {"type": "ineq", "fun": lambda x: x[0] - 0.75}
    result = solve(lambda x: (x @ x, 2 * x), jac=True, constraints=[on_line, right])
    assert_allclose(result.x, [0.75, 0.25], atol=1e-3)
    with pytest.raises(ValueError, match="finite bounds"):
        solve(bounds=None)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="gtol"):
        solve(options={"gtol": 1, "maxiter": 1})
