"""Another library's breakage skips its own tests alone, except where CI requires them."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

TESTS = """
def test_ours():
    pass

def test_theirs():
    import flax

def test_our_own_import():
    import ours
"""


@pytest.mark.parametrize(
    ("required", "expected"), [("", "1 failed, 1 passed, 2 skipped"), ("1", "1 error")]
)
def test_only_a_librarys_own_failure_to_import_is_skipped(tmp_path, required, expected):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    for name in ("flax", "ours"):
        (tmp_path / f"{name}.py").write_text("raise AttributeError('JAX has moved it')")
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_all.py").write_text("import flax")
    environment = {"ARQ2_TEST_LIBRARIES": required, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    output = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-rs", "--tb=no"],
        cwd=tmp_path,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    ).stdout
    assert expected in output
    assert required or ("flax cannot be imported with jax" in output and "has moved it" in output)
