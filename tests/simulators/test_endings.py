"""Ctrl-C, broken executors, and the processes of Windows on a mock."""

import io
import os
import signal
import subprocess
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import pytest

import arq2_jax as aj
from arq2_jax.host import children, watchdog
from arq2_jax.storage.log import Log
from tests.simulators.common import rows_of, solve
from tests.support import sphere


def test_a_call_that_counts_has_its_row_wherever_ctrl_c_falls(tmp_path, monkeypatch):
    row = Log.row

    def interrupted(self, run, number, *others):
        if number == 15:
            signal.raise_signal(signal.SIGINT)
        return row(self, run, number, *others)

    monkeypatch.setattr(Log, "row", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(aj.host(sphere), log=tmp_path / "log")
    assert caught.value.result.nfev == len(rows_of(tmp_path / "log")) == 15
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    "wrap", [lambda **o: aj.command(["echo", "{x}"], **o), lambda **o: aj.host(sphere, **o)]
)
def test_a_pool_whose_initializer_fails_ends_the_search(wrap):
    with (
        ThreadPoolExecutor(2, initializer=lambda: 1 / 0) as pool,
        pytest.raises(BrokenExecutor) as caught,
    ):
        solve(wrap(workers=pool, on_error="nan"), 1)
    assert caught.value.result.nfev == 0


def test_on_windows_ctrl_c_reaches_no_child_and_no_wait_is_untimed(monkeypatch):
    started = mock.MagicMock()
    started.return_value.pid = 7
    started.return_value.wait.side_effect = [subprocess.TimeoutExpired("", 1), 3]
    monkeypatch.setattr(children, "POSIX", False)
    monkeypatch.setattr(subprocess, "Popen", started)
    assert children.status_of(children.Children().start(["simulate"])) == 3
    watcher, program = started.call_args_list
    assert watchdog.__file__ in watcher.args[0] and program.args[0] == ["simulate"]
    assert watcher.kwargs["creationflags"] == program.kwargs["creationflags"] == 0x200
    assert all(call.args[0] for call in started.return_value.wait.call_args_list)


def test_on_windows_the_children_of_a_dead_parent_are_ended(monkeypatch):
    pipe = io.BytesIO(b"11\n12\n-11\n")
    monkeypatch.setattr(watchdog, "os", SimpleNamespace(name="nt", read=lambda _, n: pipe.read(n)))
    monkeypatch.setattr(watchdog, "subprocess", tools := mock.Mock())
    watchdog._main(1)
    tools.run.assert_called_once_with(["taskkill", "/F", "/T", "/PID", "12"], capture_output=True)


def test_without_symbolic_links_the_shared_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "symlink", mock.Mock(side_effect=OSError))
    with pytest.warns(RuntimeWarning, match="workers share .* no symbolic link"):
        run = solve(aj.command(["echo", "{x}"], workers=2), 10)
    assert run.fun == run.x[2] and not os.listdir()
