"""A call optimizes the function as it is at that moment, and equal formulas share programs."""

import dataclasses
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import arq2_jax as aj
from arq2_jax import driver_table
from arq2_jax.compile import jax_internals, programs
from arq2_jax.compile.tracing import trace
from arq2_jax.space.bounds import make_space
from tests.support import sphere

SMALL = aj.ARQ2(population_size=20)
LAYOUT = make_space([0, 0], [1, 1], None, None, np.dtype(np.float32)).layout


def solve(fun, *args, **options):
    return aj.minimize(
        fun, [-1, -1], [1, 1], args=args, **{"method": SMALL, "budget": 2500} | options
    )


def traced(fun, *args):
    return trace("fun", fun, args, LAYOUT, keyed=False)


class Model:
    def __init__(self, centre):
        self.centre = centre

    def loss(self, x):
        return sphere(x, self.centre)


def ways_to_read(model):
    """Functions, with their arguments, that all reach `model.centre`."""
    table = vars(model)

    def body(total, x):
        return total + (x - model.centre) ** 2, None

    def shifted(x):
        return (x - model.centre).astype(x.dtype)

    jitted, remembered = jax.jit(shifted), jax.checkpoint(shifted)

    def jitted_body(x, _):
        return jitted(x), None

    def counted_body(_, x):
        return shifted(x)

    return {
        "dictionary": (lambda x: sphere(x, table["centre"]),),
        "self": (model.loss,),
        "args": (lambda x, model: model.loss(x), model),
        "scan": (lambda x: jax.lax.scan(body, jnp.zeros(()), x)[0],),
        "jit": (lambda x: sphere(jitted(x)),),
        "jit in scan": (lambda x: sphere(jax.lax.scan(jitted_body, x, length=1)[0]),),
        "fori_loop": (lambda x: sphere(jax.lax.fori_loop(0, 1, counted_body, x)),),
        "cond": (lambda x: sphere(jax.lax.cond(x[0] > 0, shifted, shifted, x)),),
        "checkpoint": (lambda x: sphere(remembered(x)),),
    }


WAYS = list(ways_to_read(Model(0)))


@pytest.mark.parametrize("way", WAYS[:5])
def test_a_second_solve_sees_the_moved_centre(way):
    model = Model(0.2)
    call = ways_to_read(model)[way]
    assert_allclose(solve(*call).x, 0.2, atol=1e-3)
    model.centre = -0.5
    assert_allclose(solve(*call).x, -0.5, atol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("way", [way for way in WAYS if way != "scan"])
def test_a_write_to_an_array_is_seen_and_changes_no_earlier_trace(way, x64):
    model, origin = Model(np.ones(2)), np.zeros(2, np.float32)
    fun, *args = ways_to_read(model)[way]
    with jax.enable_x64(x64):
        fun(jnp.asarray(origin), *args)  # JAX's own caches now hold the old value.
        before = traced(fun, *args)
        model.centre[:] = 3
        after = traced(fun, *args)
        assert (before(origin, None), after(origin, None)) == (2, 18)


def test_no_copy_of_a_users_array_stays_alive_in_jax():
    model = Model(np.ones(2) / 2)
    fun = ways_to_read(model)["cond"][0]
    assert_allclose(solve(fun).x, 0.5, atol=1e-3)
    model.centre[:] = -0.25
    assert_allclose(jnp.asarray(model.centre), -0.25)
    assert_allclose(solve(fun).x, -0.25, atol=1e-3)


def test_constraints_gradients_and_calls_under_jit_see_a_change_too():
    model = Model(0.2)

    def floor(x):
        return model.centre - x

    @jax.custom_jvp
    def bowl(x):
        return model.loss(x)

    bowl.defjvps(lambda tangent, _, x: 2 * (x - model.centre) @ tangent)
    for model.centre in (0.2, 0.5):
        assert_allclose(solve(sphere, constraints=floor).x, model.centre, atol=5e-3)
        assert_allclose(solve(bowl, polish=True, budget=60).x, model.centre, atol=1e-5)
        assert_allclose(jax.jit(lambda: solve(model.loss).x)(), model.centre, atol=1e-3)


def ruled(kind, slope):
    """x², with a rule that gives it the derivative slope·x."""
    if kind == "vjp":
        square = jax.custom_vjp(lambda x: x * x)
        square.defvjp(lambda x: (x * x, x), lambda x, back: (slope * x * back,))
        return square
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda tangent, _, x: slope * x * tangent)
    if kind == "jvp":
        return square
    return lambda x: jax.lax.while_loop(lambda y: y.sum() > 9, jnp.sqrt, square(x))


@pytest.mark.parametrize("kind", ["jvp", "vjp", "jvp before a loop"])
def test_rules_for_derivatives_count_where_a_formula_is_differentiated(kind):
    def formula(slope):
        return traced(lambda x: ruled(kind, slope)(x).sum()).formula

    slopes = 2.0, 3.0, np.array([2.0, 2.0]), np.array([2.0, 3.0])
    assert len({formula(slope) for slope in slopes}) == 1
    exact = [formula(slope).with_derivatives() for slope in slopes]
    assert len({each.fingerprint for each in exact}) == len(slopes)
    assert exact == [formula(slope).with_derivatives() for slope in slopes]
    assert {each.digest for each in exact} == {formula(2.0).digest}


@pytest.mark.parametrize("role", ["constraints", "equalities", "residuals"])
def test_a_corrected_rule_reaches_no_old_program(role, monkeypatch):
    class Reached(Exception):
        pass

    def reach(*arguments):
        raise Reached(jax.tree.structure(arguments))

    def key(slope):
        terms = ruled("jvp", slope)
        with pytest.raises(Reached) as caught:
            if role == "residuals":
                aj.least_squares(terms, [-1, -1], [1, 1], method=SMALL, polish=True)
            solve(sphere, polish=True, **{role: terms})
        return caught.value.args

    monkeypatch.setattr(driver_table, "FusedDriver", lambda job, scorer, keys: reach(scorer))
    assert key(2.0) == key(2.0) != key(-5.0)


def test_the_derivative_of_a_result_follows_a_corrected_rule():
    def slope_of_minimum(slope):
        def fun(x, data):
            return sphere(x) + ruled("jvp", slope)(data)

        return jax.grad(lambda data: solve(fun, data, method=quick).fun)(1.0)

    quick = aj.METHODS["jde"](population_size=20)
    assert (slope_of_minimum(-5.0), slope_of_minimum(2.0)) == (-5, 2)


def test_a_setting_inside_a_function_is_part_of_its_formula():
    def centre(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.uniform(jax.random.key(0), (2,))

    assert np.abs(centre(True) - centre(False)).min() > 0.05
    for setting in (True, False):
        run = solve(lambda x, setting=setting: sphere(x, centre(setting)))
        assert_allclose(run.x, centre(setting), atol=1e-3)


def test_forty_lambdas_that_differ_in_an_array_compile_once():
    def centred(centre):
        helper = jax.jit(lambda x: x - centre)
        return lambda x: sphere(helper(x)) + sphere(x, centre)

    centres = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    solve(centred(centres[0]))
    compilations = programs.compilations()
    for centre in centres:
        assert_allclose(solve(centred(centre)).x, centre, atol=2e-3)
    assert programs.compilations() == compilations


def test_formulas_differ_in_literals_parameters_and_the_order_of_operands():
    functions = [
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x[0] * 0.0,
        lambda x: x[0] * -0.0,
        lambda x: x[0] * 1e-8,
        lambda x: x[0] * 1.0000001e-8,
        lambda x: x[0] ** 2,
        lambda x: x[0] ** 3,
        lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * y, x[0]),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y, x[0]),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + y, x[0]),
    ]
    formulas = [traced(each).formula for each in functions]
    assert len(set(formulas)) == len(functions)
    assert formulas == [traced(each).formula for each in functions]


def root_of(equation):
    def newton(residual, guess):
        return jax.lax.fori_loop(0, 9, lambda _, y: y - residual(y) / jax.grad(residual)(y), guess)

    return lambda x: jax.lax.custom_root(
        lambda y: equation(y, x), 1.0, newton, lambda g, y: y / g(1.0)
    )


KNOTS = np.float32([0, 0.5, 1])
HELD_IN_OBJECTS = [  # by newer JAX
    lambda x: jnp.interp(KNOTS, x, x).sum(),
    lambda x: jnp.searchsorted(KNOTS, x[0], side="left") + x[1],
    lambda x: jnp.searchsorted(KNOTS, x[0], side="right") + x[1],
    lambda x: x[jnp.nonzero(x, size=1)].sum(),
    lambda x: jax.scipy.linalg.expm(jnp.diag(x)).sum(),
    lambda x: jax.scipy.sparse.linalg.cg(2 * jnp.eye(2), x)[0].sum(),
    lambda x: jnp.linalg.slogdet(jnp.outer(x, x) + jnp.eye(2))[1],
    lambda x: jax.random.choice(jax.random.key(0), x, p=x),
    root_of(lambda y, x: y**3 + y - sphere(x) - 1),
    root_of(lambda y, x: y**3 + y - sphere(x) - 2),
]


def test_what_jax_holds_in_objects_is_part_of_the_formula():
    formulas = [traced(each).formula for each in HELD_IN_OBJECTS]
    assert formulas == [traced(each).formula for each in HELD_IN_OBJECTS]
    assert len({each.fingerprint for each in formulas}) == len(formulas)
    assert all(each.is_self_contained for each in formulas)
    assert formulas[-1].has_loop


def test_a_checkpoint_notices_a_change_inside_such_an_object(tmp_path):
    first, changed = HELD_IN_OBJECTS[-2:]
    run = solve(first, checkpoint=tmp_path / "runs")
    with pytest.raises(ValueError, match="the formula of the function"):
        solve(changed, checkpoint=tmp_path / "runs")
    with pytest.warns(aj.ResumeNotice):
        assert solve(first, checkpoint=tmp_path / "runs").fun == run.fun


@pytest.mark.parametrize(("cells", "light"), [(1, True), (64, False)])
def test_a_loop_is_light_by_its_body_however_long_it_is(cells, light):
    def simulate(x):
        def step(level, time):
            return x[0] * level + jnp.sin(time), level[0]

        return jax.lax.scan(step, jnp.full(cells, x[1]), jnp.arange(5000.0))[1].sum()

    assert traced(simulate).formula.has_light_loop == light


def test_callbacks_that_look_alike_are_told_apart():
    @dataclasses.dataclass(frozen=True)
    class Logger:
        seen: list

        def __call__(self, x):
            return x

        def __hash__(self):
            return 0

    def calling(back):
        return traced(lambda x: jax.pure_callback(back, x[0], x[0], vmap_method="expand_dims"))

    logger = Logger([])
    assert calling(logger).formula == calling(logger).formula != calling(Logger([])).formula


def test_a_diffrax_solve_keeps_its_formula():
    import diffrax

    def final_level(x):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, x[1], args=x[0]).ys[0]

    assert traced(final_level).formula == traced(final_level).formula


def test_what_old_functions_captured_is_let_go(monkeypatch):
    monkeypatch.setattr(jax_internals, "_MOST_STALE_BYTES", 2**21)
    holder = types.SimpleNamespace(data=None)

    def body(total, _):
        return total + holder.data.sum(), None

    references = []
    for turn in range(12):
        holder.data = jnp.full(2**17, float(turn))
        references.append(weakref.ref(holder.data))
        traced(lambda x: jax.lax.scan(body, x[0], length=1)[0])
    gc.collect()
    assert sum(each() is not None for each in references) <= 5


@pytest.mark.slow
def test_without_jaxs_internals_a_change_is_still_seen(tmp_path):
    from tests.support import output_of, start_python

    program = """
        import numpy as np, arq2_jax as aj
        from arq2_jax.compile import jax_internals
        from tests.core.test_formulas import Model, solve, ways_to_read

        jax_internals._find = lambda *names: None
        jax_internals.can_bind = lambda: False
        model = Model(np.full(2, 0.2))
        fun = ways_to_read(model)["jit in scan"][0]
        print(*solve(fun).x)
        model.centre[:] = -0.5
        print(*solve(fun).x)
    """
    found = np.array(output_of(start_python(program)).split(), float)
    assert_allclose(found, [0.2, 0.2, -0.5, -0.5], atol=1e-3)


def test_numpys_random_numbers_in_a_traced_function_are_not_frozen_in_silence():
    rng = np.random.default_rng(0)
    with pytest.raises(aj.NotTraceableError, match="NumPy generator"):
        solve(lambda x, key: sphere(x) + rng.normal(), noisy=True)
    for _ in range(2):
        with pytest.raises(aj.NotTraceableError, match="one frozen draw"):
            traced(lambda x: sphere(x + rng.normal(size=2)))


def test_a_ref_is_read_as_it_is_now_and_never_written():
    centre = jax.new_ref(jnp.zeros(2))
    for value in (0.2, -0.5):
        centre[...] = jnp.full(2, value)
        assert_allclose(solve(lambda x: sphere(x, centre[...])).x, value, atol=1e-3)
        assert_allclose(solve(lambda x, own: sphere(x, own[...]), centre).x, value, atol=1e-3)

    def counting(x):
        centre[0] += 1
        return sphere(x)

    with pytest.raises(TypeError, match=r"writes to a jax\.new_ref"):
        solve(counting)


def test_a_float64_callback_without_x64_names_the_cause():
    def fun(x):
        return jax.pure_callback(np.square, x, x, vmap_method="expand_dims").sum()

    with pytest.raises(ValueError, match="x64 on for the whole process"):
        solve(fun, dtype=np.float64)


def stored(fun, path, **options):
    return solve(fun, checkpoint=path / "runs", **options)


def test_another_function_on_the_same_checkpoint_is_refused(tmp_path):
    for folder, first, same, other in [
        ("a", lambda x: sphere(x, 0.2), lambda x: sphere(x, 0.2), lambda x: sphere(x, -0.5)),
        ("b", *(Model(np.full(2, centre)).loss for centre in (0, 0, 1000))),
    ]:
        run = stored(first, tmp_path / folder)
        with pytest.warns(aj.ResumeNotice, match="evaluations done$"):
            assert stored(same, tmp_path / folder).fun == run.fun
        with pytest.raises(ValueError, match="differs in the formula of the function"):
            stored(other, tmp_path / folder)


def test_after_an_upgrade_of_jax_the_values_decide(tmp_path, monkeypatch):
    run = stored(lambda x: sphere(x, 0.2), tmp_path)
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.warns(aj.ResumeNotice, match="JAX has changed"):
        assert stored(lambda x: (x - 0.2) @ (x - 0.2), tmp_path).fun == run.fun
    with pytest.raises(ValueError, match="differs in the formula"):
        stored(lambda x: sphere(x, -0.5), tmp_path)


def test_a_study_tells_traced_functions_apart(tmp_path):
    from arq2_jax import study

    def run(fun, folder):
        problem = study.Objective("own", fun, [-1, -1], [1, 1])
        return study.run([SMALL], [problem], folder=tmp_path / folder, seeds=1, budget=100)

    run(lambda x: jnp.where(x[0] > 0.999, 1, sphere(x)), "traced")
    with pytest.raises(ValueError, match="formula"):
        run(lambda x: jnp.where(x[0] > 0.999, 2, sphere(x)), "traced")


@pytest.mark.filterwarnings("error")
def test_a_check_by_equinox_is_one_formula_wherever_it_is_called_from():
    import equinox as eqx

    def checked(x):
        return eqx.error_if(x, x[0] > 9, "too far").sum()

    first = traced(checked)
    assert traced(checked).formula.digest == first.formula.digest
