"""Networks that are trained on random minibatches or random episodes."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.race.many import cart_pole, pendulum

STEP = 0.1  # the first step size of every method


class Task(NamedTuple):
    loss: Callable[[Any, Any], Any]  # of the weights and a key
    true_loss: Callable[[Any], Any]  # on all the data, or on 500 other episodes
    start: np.ndarray


def network(widths: tuple[int, ...], activation: Any) -> tuple[Callable[..., Any], np.ndarray]:
    """A perceptron on flat weights, and its first weights."""
    shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(widths)]
    ends, rng = np.cumsum([np.prod(shape) for shape in shapes]), np.random.default_rng(0)

    def apply(weights: Any, signal: Any) -> Any:
        for at, layer in enumerate(map(jnp.reshape, jnp.split(weights, ends[:-1]), shapes)):
            signal = (activation(signal) if at else signal) @ layer[:-1] + layer[-1]
        return signal

    start = [rng.uniform(-1, 1, np.prod(shape)) * shape[0] ** -0.5 for shape in shapes]
    return apply, np.concatenate(start).astype(np.float32)


def supervised(data: Callable[[], Any], hidden: tuple[int, ...], act: Any, minibatch: int) -> Task:
    """Cross-entropy for whole targets, and otherwise the squared error."""
    inputs, targets = data()
    classifies = targets.dtype.kind == "i"
    apply, start = network((inputs.shape[1], *hidden, targets.max() + 1 if classifies else 1), act)
    inputs, targets = jnp.asarray(inputs, "f4"), jnp.asarray(targets, "i4" if classifies else "f4")

    def on(rows: Any, weights: Any) -> Any:
        outputs, wanted = apply(weights, inputs[rows]), targets[rows][:, None]
        if classifies:
            return -jnp.take_along_axis(jax.nn.log_softmax(outputs), wanted, 1).mean()
        return ((outputs - wanted) ** 2).mean()

    def loss(weights: Any, key: Any) -> Any:
        return on(jax.random.randint(key, (minibatch,), 0, len(inputs)), weights)

    return Task(loss, partial(on, slice(None)), start)


def episodic(world: Any, widths: tuple[int, ...], middle: Any, reach: Any, steps: int) -> Task:
    """The summed cost of one episode, from a state that is uniform within `reach` of `middle`."""
    apply, start = network(widths, jnp.tanh)

    def loss(weights: Any, key: Any) -> Any:
        def act(*seen: Any) -> Any:
            return jnp.tanh(apply(weights, jnp.stack(seen))).squeeze()

        first = np.float32(middle) + np.float32(reach) * jax.random.uniform(
            key, (len(reach),), "f4", -1
        )
        return jax.lax.scan(lambda state, _: world(act, *state), tuple(first), length=steps)[
            1
        ].sum()

    def true_loss(weights: Any) -> Any:
        return jax.vmap(partial(loss, weights))(jax.random.split(jax.random.key(77), 500)).mean()

    return Task(loss, true_loss, start)


def digits() -> Any:
    from sklearn.datasets import load_digits

    inputs, targets = load_digits(return_X_y=True)
    return inputs / 16, targets


def friedman() -> Any:
    from sklearn.datasets import make_friedman1

    inputs, targets = make_friedman1(2000, random_state=0)
    return (inputs - 0.5) * 12**0.5, (targets - targets.mean()) / targets.std()


def clusters() -> Any:
    from sklearn.datasets import make_classification

    inputs, targets = make_classification(2000, 16, n_informative=8, n_classes=4, random_state=0)
    return inputs / inputs.std(), targets


def waves() -> Any:
    inputs = np.random.default_rng(0).normal(size=(2000, 6))
    return inputs, np.sin(2 * inputs[:, 0]) + abs(inputs[:, 1]) * inputs[:, 2] + 0.3 * inputs[:, 3]


def lander(act: Any, x: Any, y: Any, tilt: Any, pace: Any, climb: Any, spin: Any) -> Any:
    """Two thrusters bring a tumbling craft to rest at the origin."""
    left, right = 1 + act(x, y, jnp.sin(tilt), jnp.cos(tilt), pace, climb, spin)
    pace = 0.99 * pace - 0.3 * (left + right) * jnp.sin(tilt)
    climb = 0.99 * climb + 0.3 * (left + right) * jnp.cos(tilt) - 0.5
    spin = 0.97 * spin + 0.6 * (right - left)
    cost = jnp.log1p(x**2 + y**2) + 0.02 * spin**2
    return (x + 0.05 * pace, y + 0.05 * climb, tilt + 0.05 * spin, pace, climb, spin), cost


def reacher(act: Any, first: Any, second: Any, one: Any, other: Any, x: Any, y: Any) -> Any:
    """An arm with two joints moves its tip to (x, y)."""
    gap_x = x - 0.5 * (jnp.cos(first) + jnp.cos(first + second))
    gap_y = y - 0.5 * (jnp.sin(first) + jnp.sin(first + second))
    angles = jnp.cos(first), jnp.sin(first), jnp.cos(second), jnp.sin(second)
    torques = act(*angles, one, other, gap_x, gap_y)
    one, other = 0.8 * one + 0.8 * torques[0], 0.8 * other + 0.8 * torques[1]
    cost = jnp.hypot(gap_x, gap_y) + 0.02 * (torques**2).sum()
    return (first + 0.1 * one, second + 0.1 * other, one, other, x, y), cost


def unicycle(act: Any, x: Any, y: Any, heading: Any, pace: Any) -> Any:
    """A cart that cannot slide parks at the origin."""
    cosine, sine = jnp.cos(heading), jnp.sin(heading)
    push, turn = act(x * cosine + y * sine, y * cosine - x * sine, cosine, sine, pace)
    pace = 0.9 * pace + 0.3 * push
    cost = jnp.sqrt(x**2 + y**2 + 1e-4) + 0.1 * (1 - cosine) + 0.05 * (push**2 + turn**2)
    return (x + 0.15 * pace * cosine, y + 0.15 * pace * sine, heading + 0.4 * turn, pace), cost


def beam(act: Any, place: Any, pace: Any, tilt: Any, spin: Any) -> Any:
    """A tilting beam brings a ball to rest at its middle."""
    torque = act(place, pace, tilt, spin)
    spin = 0.9 * spin + 0.5 * torque
    tilt = jnp.clip(tilt + 0.08 * spin, -1.2, 1.2)
    pace = 0.99 * pace - 0.4 * jnp.sin(tilt)
    cost = jnp.log1p(place**2) + 0.1 * tilt**2 + 0.02 * torque**2
    return (place + 0.08 * pace, pace, tilt, spin), cost


# The strategy's constants were tuned on these alone.
TUNING = {
    "clusters": partial(supervised, clusters, (12,), jnp.tanh, 16),
    "waves": partial(supervised, waves, (24, 12), jax.nn.relu, 16),
    "small digits": partial(supervised, digits, (16,), jnp.tanh, 32),
    "pendulum": partial(episodic, pendulum, (3, 32, 1), (0, 0), (np.pi, 1), 100),
    "cart-pole": partial(episodic, cart_pole, (5, 24, 1), (0, 0, 3, 0), (1, 0.5, 1.5, 1), 80),
    "wide clusters": partial(supervised, clusters, (128,), jax.nn.relu, 16),
    "smooth waves": partial(supervised, waves, (24, 24), jnp.tanh, 32),
    "unicycle": partial(episodic, unicycle, (5, 20, 2), (0,) * 4, (2, 2, 3, 0.5), 30),
    "beam": partial(episodic, beam, (4, 16, 1), (0,) * 4, (2, 1, 0.5, 0.5), 50),
}
REPORTED = {
    "digits": partial(supervised, digits, (256,), jax.nn.relu, 16),
    "Friedman": partial(supervised, friedman, (32, 16), jnp.tanh, 32),
    "lander": partial(episodic, lander, (7, 12, 2), (0,) * 6, (1.5, 1.5, 0.6, 1, 1, 1), 60),
    "reacher": partial(
        episodic, reacher, (8, 32, 2), (0, 1.5, 0, 0, 0, 0), (1, 1, 0, 0, 0.6, 0.6), 30
    ),
}
TASKS = TUNING | REPORTED
