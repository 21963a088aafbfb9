import os
import shutil
import signal
import tempfile
import traceback

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# These lean on JAX's internals, so that a new JAX can break them until their own next release.
LIBRARIES = {"diffrax", "equinox", "evosax", "flax", "optax"}

# The files and tests that compile most. Without them the README's command takes minutes.
THOROUGH = (
    *("cli/test_commands.py::test_a_users", "core/test_cache.py::test_a_new_process"),
    *("core/test_devices.py", "core/test_evosax.py", "core/test_fidelity.py"),
    *("core/test_formulas.py", "core/test_hard_cases.py", "core/test_larger_budget.py"),
    *("core/test_notebooks.py", "core/test_options.py", "core/test_transformations.py"),
    *("core/test_drivers.py::test_arq2_plus", "core/test_drivers.py::test_the_compilers"),
    *("core/test_optimizer.py::test_the_s", "core/test_scipy.py::test_scipys_own"),
    *("plus/test_many_variables.py", "plus/test_phases.py", "plus/test_runs.py"),
    *("problems/test_bbob.py", "simulators/test_any_order.py", "simulators/test_edited.py"),
    *("space/test_derivatives.py", "space/test_starts.py", "terms/test_constraints.py"),
    *("core/test_minimize.py::test_budget_box", "core/test_minimize.py::test_target_and_tol"),
    *("terms/test_data.py::test_complex", "terms/test_least_squares.py"),
)

# A background job ignores Ctrl-C, and would pass that on to the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """All processes of one test run share a new cache of compiled programs."""
    if not hasattr(config, "workerinput"):
        # Compiling takes most of the time. The slow tests check the code that users get.
        if config.option.markexpr != "slow":
            flags = os.environ.get("XLA_FLAGS", "")
            os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0"
        folder = os.environ["ARQ2_CACHE_DIR"] = tempfile.mkdtemp(prefix="arq2-cache-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("slow_but_for")
        if marker is not None and item.callspec.id not in marker.args:
            item.add_marker("slow")
        if item.nodeid.removeprefix("tests/").startswith(THOROUGH):
            item.add_marker("thorough")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """x64 is off, as users have it, unless a test is marked `x64`."""
    jax.config.update("jax_enable_x64", item.get_closest_marker("x64") is not None)


def skip_if_a_library_is_broken(report, call):
    """For an error inside a library's own import, unless ARQ2_TEST_LIBRARIES requires them all."""
    if not report.failed or call.excinfo is None or os.environ.get("ARQ2_TEST_LIBRARIES"):
        return report
    error = call.excinfo.value
    if isinstance(error, pytest.Collector.CollectError):
        error = error.__cause__ or error
    for frame, _ in traceback.walk_tb(error.__traceback__):
        name = frame.f_globals.get("__name__", "").partition(".")[0]
        if frame.f_code.co_name == "<module>" and name in LIBRARIES:
            reason = f"{name} cannot be imported with jax {jax.__version__}: {error!r}"
            report.outcome, report.longrepr = "skipped", (report.fspath, 0, reason)
            break
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    return skip_if_a_library_is_broken((yield), call)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    return skip_if_a_library_is_broken(report, report.call)
