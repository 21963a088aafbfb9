import jax
import pytest

from arq2_jax.cli import cache
from arq2_jax.compile.cache import folder


@pytest.fixture
def asked(monkeypatch, tmp_path):
    """What a command on an accelerator asks of JAX. The real settings would outlive the test."""
    settings = {}
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.delenv("ARQ2_NO_CACHE", raising=False)
    monkeypatch.setenv("ARQ2_CACHE_DIR", str(tmp_path))
    return settings


def test_on_an_accelerator_a_command_uses_jaxs_cache(asked, tmp_path):
    with cache.kept(wanted=True):
        assert asked["jax_compilation_cache_dir"] == str(tmp_path / "jax")
    assert asked.keys() <= jax.config.values.keys()


def test_no_cache_holds_for_that_command_alone(asked):
    with cache.kept(wanted=False):
        assert not folder.is_wanted()
    assert folder.is_wanted() and not asked
