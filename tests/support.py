"""Objectives and checks that tests share. Sharing an objective shares its compiled programs."""

import functools
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import arq2_jax as aj

LOWER, UPPER = np.array([-1.0, -2.0, -3.0]), np.array([1.0, 2.0, 3.0])
ROOT = Path(__file__).parents[1]
# For tests of ARQ2, and of what all methods share: it compiles in a fifth of the time of `arq2+`.
minimize_arq2 = functools.partial(aj.minimize, method="arq2")


def sphere(x, shift=0.0):
    return ((x - shift) ** 2).sum()


def holed_sphere(x, shift, edge, filling):
    """The sphere, with `filling` for its value where x₀ > edge."""
    return jnp.where(x[0] > edge, filling, sphere(x, shift))


def holed(shift=0.25, edge=np.inf, filling=np.nan):
    """The `args` of `holed_sphere`, always of the same types."""
    return tuple(np.float64(value) for value in (shift, edge, filling))


class Recorder:
    """Keeps every point that a traced or a host objective is given."""

    def __init__(self, fun=sphere):
        self.fun, self._batches = fun, []

    def __call__(self, x, *args):
        if isinstance(x, jax.core.Tracer):
            kind = jax.ShapeDtypeStruct((), x.dtype)
            seen = jax.lax.stop_gradient(x)
            zero = jax.pure_callback(self._keep, kind, seen, vmap_method="expand_dims")
            return self.fun(x, *args) + zero
        self._keep(x)
        return self.fun(x, *args)

    def _keep(self, x):
        x = np.array(x)
        self._batches.append(x.reshape(-1, x.shape[-1]))
        return np.zeros(x.shape[:-1], x.dtype)

    def take(self):
        """The points since the last `take`."""
        batches, self._batches = self._batches, []
        return np.concatenate(batches) if batches else np.zeros((0, 0))


def inside(points, lower, upper):
    return bool(np.all((np.asarray(points) >= lower) & (np.asarray(points) <= upper)))


def assert_same_bits(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), left, right)


def start_python(source, *args, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(source), *map(str, args)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=500)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
