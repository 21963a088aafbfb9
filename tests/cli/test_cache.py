import os

import jax
import pytest

from arq2_jax.cli import cache


@pytest.fixture
def configured(monkeypatch, tmp_path):
    """What `enable` asks of JAX. The real settings would outlive the test."""
    settings = {"jax_compilation_cache_dir": None}
    monkeypatch.setattr(cache, "jax", type("Jax", (), {"config": Config(settings)}))
    monkeypatch.delenv("ARQ2_NO_CACHE", raising=False)
    monkeypatch.setenv("ARQ2_CACHE_DIR", str(tmp_path / "cache"))
    return settings


class Config:
    def __init__(self, values):
        self.values = values

    def update(self, name, value):
        assert name in jax.config.values
        self.values[name] = value


def test_the_cache_is_on_by_default(configured, tmp_path):
    cache.enable()
    assert configured["jax_compilation_cache_dir"] == str(tmp_path / "cache")


def test_the_users_own_cache_is_kept(configured):
    configured["jax_compilation_cache_dir"] = "theirs"
    cache.enable()
    assert configured == {"jax_compilation_cache_dir": "theirs"}


def test_it_stays_off_when_unwanted_or_unwritable(configured, monkeypatch, tmp_path):
    monkeypatch.setenv("ARQ2_NO_CACHE", "1")
    cache.enable()
    monkeypatch.delenv("ARQ2_NO_CACHE")
    (tmp_path / "cache").write_text("a file")
    cache.enable()
    assert configured == {"jax_compilation_cache_dir": None}


def test_only_old_entries_beyond_the_capacity_are_dropped(configured, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_CAPACITY_BYTES", 25)
    (tmp_path / "cache").mkdir()
    for age, name in enumerate(["jit_a-cache", "jit_b-cache", "jit_c-cache", "notes.txt"]):
        (tmp_path / "cache" / name).write_bytes(bytes(10))
        os.utime(tmp_path / "cache" / name, (1000 - age, 1000 - age))
    cache.enable()
    assert sorted(os.listdir(tmp_path / "cache")) == ["jit_a-cache", "jit_b-cache", "notes.txt"]
