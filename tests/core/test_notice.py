"""A long compilation says that it is one, where a person is reading."""

import sys
import threading

import pytest

from arq2_jax.compile import notice


@pytest.mark.parametrize(("terminal", "compiling"), [(True, True), (True, False), (False, True)])
def test_it_is_said_once_and_only_on_a_terminal(terminal, compiling, monkeypatch, caplog):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(notice, "PATIENCE", 0.01)
    monkeypatch.setattr(notice.LOGGER, "disabled", False)
    with notice.announcing(lambda: compiling):
        for thread in (each for each in threading.enumerate() if each.name == "arq2-notice"):
            thread.join(30 if compiling else 0.1)
    assert caplog.text.count("is compiling") == (terminal and compiling)
