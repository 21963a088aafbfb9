"""The same programs through SciPy's function and through ours."""

import multiprocessing.pool

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, rosen

from arq2_jax.scipy import arq2, differential_evolution
from tests.support import Recorder, inside

pytestmark = pytest.mark.filterwarnings(
    "ignore:(delta_grad|Singular Jacobian|.*overridden updating)"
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
