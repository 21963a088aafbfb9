import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from arq2_jax import plotting

pytestmark = pytest.mark.filterwarnings("error")


def drawn(fun, history=None):
    counts = None if history is None else 10 * np.arange(1, np.shape(history)[-1] + 1)
    ax = Figure().add_subplot()
    result = SimpleNamespace(fun=fun, history=history, history_nfev=counts)
    assert plotting.plot_result(result, ax) is ax
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


def test_several_runs_give_a_median_and_a_band():
    ax = drawn(None, np.array([[1e3, 1.0], [3e3, 2.0], [2e3, 9.0]]))
    assert ax.lines[0].get_xydata().tolist() == [[10, 2e3], [20, 2]]
    assert (len(ax.collections), ax.get_yscale()) == (1, "log")


@pytest.mark.parametrize(
    ("history", "scale"),
    [([np.inf, 5.0, -3.0], "linear"), ([1.0, 1e-9, 0.0], "symlog"), ([np.inf] * 2, "linear")],
)
def test_one_run_on_an_axis_that_can_show_it(history, scale):
    ax = drawn(None, np.array(history))
    assert (len(ax.collections), ax.get_yscale()) == (0, scale)


def test_without_history_the_final_values_are_drawn():
    ax = drawn(np.array([3.0, np.nan, 1.0]))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [1, 3, np.nan])
    assert "1 without a finite value" in ax.get_xlabel()


def test_new_axes_use_the_users_backend():
    with matplotlib.rc_context():
        pyplot.switch_backend("svg")
        ax = plotting.plot_result(SimpleNamespace(fun=np.float64(2), history=None))
        assert matplotlib.get_backend() == "svg" and ax.figure is pyplot.gcf()
        pyplot.close(ax.figure)
