"""The training strategy: an evolution strategy for many variables under noise, in wide steps.

A batch holds the mean, a running average of the means, and samples around the mean. The samples'
ranks give a direction, as in natural evolution strategies. No point is evaluated twice, and the
answer is the average, in which the noise of single steps cancels.

Three things adapt, each by ranks within one batch, so that all share its data:

- σ, so that a set share of the samples beats the mean. With more, the samples differ mostly by
  noise. With fewer, they lie so far out that curvature hides the gradient.
- The learning rate, which falls while the average beats the mean, for then the mean only jitters.
- A scale for each coordinate. Neighbours, such as a layer's weights, also adapt theirs together.

Where each point has its own noise, the errors of the steps add up to a random walk away from the
start. Among many directions, random samples hardly show that the way back is better. So each sample
also moves along that line, which gives a weight decay whose rate and sign the ranks decide.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus.search import Account
from arq2_jax.methods.plus.tuning import OWN_NOISE, TrainingTuning
from arq2_jax.methods.settings import optimizer_setting, setting
from arq2_jax.operators.box import SCALES_ACROSS, Box
from arq2_jax.operators.optax_rule import Moments, UpdateRule
from arq2_jax.operators.order import Score, best_index, better
from arq2_jax.operators.population import Population
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, net_wins
from arq2_jax.operators.terms import Evaluation

MEAN, AVERAGE, SAMPLES = 0, 1, 2  # the rows of a batch
_STEP_IF_CLOSED = 0.1
_USUAL_SAMPLES, _USUAL_BUDGET = 30, 5000  # for which the rates are tuned
_GROUPS = (1, 16, 256)  # the numbers of neighbours that adapt their scales together
_CENTRED_RANKS = 12**-0.5  # the spread of ranks in [−½, ½], as other libraries give them to optax


class Memory(NamedTuple):
    mean: Array
    average: Array
    step: Array  # σ, in box widths
    scales: Array  # with a geometric mean of 1
    gain: Array  # the log of the learning rate's factor
    lag: Array  # the recent log-odds that a sample is worse than the mean
    level: Array  # the recent value of the average
    moments: Moments


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training(Method):
    """What `ARQ2Plus` runs with an `optimizer`, and under noise with many variables."""

    name: ClassVar[str] = "arq2+"
    _tuning: ClassVar[TrainingTuning] = TrainingTuning()

    population_size: int = setting(32, 8, static=True)
    optimizer: Any = optimizer_setting()

    def size(self, dim: int) -> int:
        return self.population_size

    def least_budget(self, dim: int) -> int:
        return 3 * self.population_size

    @property
    def fills_batches(self) -> bool:
        return True

    def under_noise(self, dim: int, *, shared: bool) -> Method:
        kind = _UnderNoise if shared else _UnderOwnNoise
        return kind(population_size=self.population_size, optimizer=self.optimizer)

    def info(self, state: State) -> dict[str, Array]:
        spent = jnp.maximum(state.nit * self.population_size, 0).clip(max=state.nfev)
        counts = {
            f"{each.name.lower()}_evaluations": spent * (each == Account.WIDE) for each in Account
        }
        return {**counts, "turns": jnp.minimum(state.nit, 1)}

    def initial_state(
        self, key: Array, box: Box, budget: ArrayLike, *, constrained: bool, x0: Array | None = None
    ) -> State:
        state = super().initial_state(key, box, budget, constrained=constrained, x0=x0)
        start = box.clip(_middle(box)) if x0 is None else x0[0]
        return state._replace(memory=state.memory._replace(mean=start))

    def first_step(self, state: State, batch: Batch, evaluation: Evaluation) -> State:
        """It starts at x0, or in the middle, since the best random point is so mostly by luck."""
        after, start = super().first_step(state, batch, evaluation), state.memory.mean
        return after._replace(memory=self._around(after, start))

    def remember(self, state: State) -> Memory:
        return self._around(state, state.best.points)

    def _around(self, state: State, start: Array) -> Memory:
        zero, step = jnp.zeros((), state.dtype), _first_step(state)
        moments = self._rule.begin(start)
        return Memory(start, start, zero + step, 1 + 0 * start, zero, zero, zero + jnp.inf, moments)

    @property
    def _rule(self) -> UpdateRule:
        import optax

        return self.optimizer or UpdateRule("optimizer", optax.sgd(1.0))

    def _noise(self, state: State) -> Array:
        shape = self.population_size - SAMPLES, state.dim
        return state.stream.fork("training").bell(shape, jnp.float32)

    def _outward(self, state: State) -> tuple[Array, Array]:
        """How far each sample moves away from the middle, and that direction, in units of σ."""
        own, box = state.memory, state.box
        path = (own.mean - _middle(box)) * box.inverse_width / (own.step * own.scales)
        lengths = state.stream.fork("outward").bell((self.population_size - SAMPLES,), jnp.float32)
        return self._tuning.outward * lengths, path / jnp.sqrt(1 + (path * path).mean())

    def propose(self, state: State) -> Batch:
        own, box, noise = state.memory, state.box, self._noise(state)
        if self._tuning.outward:
            noise += jnp.outer(*self._outward(state))
        samples = box.clip(own.mean + own.step * own.scales * box.width * noise)
        rows = jnp.concatenate([own.mean[None], own.average[None], samples])
        return Batch(rows, jnp.int32(len(rows)), None)

    def _gradient_scale(self, state: State, lag: Array) -> Array:
        """From the direction to the gradient. Without a user's optimizer, that is the step."""
        tuning, own, count = self._tuning, state.memory, self.population_size - SAMPLES
        if self.optimizer is not None:  # By the first σ: a user's rate must not change with it.
            unit = _CENTRED_RANKS * count**-0.5 / _first_step(state)
            return unit * state.box.inverse_width / own.scales
        age = state.nit.astype(state.dtype) + 1
        rate = tuning.rate * jnp.exp(own.gain) * _samples_worth(count, state.dim)
        rate *= (state.budget.astype(state.dtype) / _USUAL_BUDGET) ** -tuning.patience
        rate *= age / (age + tuning.warmup) * jnp.minimum(1, (1 - state.progress) / tuning.decay)
        rate /= 1 + tuning.caution * jnp.maximum(lag - tuning.lag, 0)  # while σ is too large
        return rate * own.step * own.scales * state.box.width

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        tuning, own, box = self._tuning, state.memory, state.box
        samples, at_mean = score.take(slice(SAMPLES, None)), score.take(MEAN)
        count, age = len(samples.value), state.nit.astype(state.dtype)
        noise, weights = self._noise(state), _weights(tuning, samples)
        direction = product(weights.astype(noise.dtype), noise).astype(state.dtype)
        if tuning.outward:
            lengths, outward = self._outward(state)
            direction += product(weights, lengths) * outward

        behind = count_true(better(at_mean, samples)) - count_true(better(samples, at_mean))
        odds = jnp.log((count + 1 + behind) / (count + 1 - behind)).astype(state.dtype)
        lag = own.lag + jnp.maximum(1 / (age + 1), 0.2) * (odds - own.lag)
        pace = tuning.adaptation / jnp.sqrt(1 + age / tuning.adaptation_age)
        excess = jnp.maximum(jnp.log(own.step / _usual_step(tuning, state)), 0)
        step = own.step * jnp.exp(pace * (tuning.lag - odds - tuning.restraint * excess))
        jitters = better(score.take(AVERAGE), at_mean).astype(state.dtype)
        jitters -= better(at_mean, score.take(AVERAGE))
        gain = own.gain + tuning.gain_pace * pace * (tuning.jitter - jitters)

        gradient = -direction * self._gradient_scale(state, lag)
        move, moments = self._rule.step(
            own.moments, own.mean, gradient.astype(state.dtype), at_mean.value
        )
        mean = box.clip(own.mean + jnp.where(jnp.isfinite(move), move, 0))
        window = 1 + jnp.minimum(tuning.window * age, tuning.longest_window)

        value = score.value[AVERAGE]
        level = own.level + (value - own.level) / (1 + jnp.minimum(0.1 * age, 30))
        level = jnp.where(
            jnp.isfinite(own.level), jnp.where(jnp.isfinite(value), level, own.level), value
        )
        return Population(batch.rows, score), Memory(
            mean=mean,
            average=box.clip(own.average + (mean - own.average) / window).astype(state.dtype),
            step=jnp.clip(step, _least_step(state), _widest_step(state)).astype(state.dtype),
            scales=_rescaled(tuning, own.scales, weights, noise),
            gain=jnp.clip(gain, -tuning.gain_below, tuning.gain_above).astype(state.dtype),
            lag=lag,
            level=level,
            moments=moments,
        )


class _UnderNoise(Training):
    @property
    def recommends(self) -> bool:
        return True

    def next_step(
        self, state: State, batch: Batch, evaluation: Evaluation, phase: int | None = None
    ) -> State:
        """The average becomes the best point, unless it failed or is further from feasible."""
        after = super().next_step(state, batch, evaluation, phase)
        score = evaluation.score.worst_unless(batch.real)
        average = Population(batch.rows, score).take(jnp.int32(AVERAGE))
        usable = average.score.value < jnp.inf
        average = average._replace(score=average.score._replace(value=after.memory.level))
        leader = Population(batch.rows, score).take(best_index(score))
        if score.violation is None:
            fallback = state.best.replaced(state.best.score.value == jnp.inf, leader)
            return after._replace(best=fallback.replaced(usable, average))
        own, best, led, before = (
            each.score.violation for each in (average, after.best, leader, state.best)
        )
        usable &= own <= best  # type: ignore[operator]
        newer = (led <= before) & (leader.score.value < jnp.inf)  # type: ignore[operator]
        return after._replace(best=after.best.replaced(newer, leader).replaced(usable, average))


class _UnderOwnNoise(_UnderNoise):
    _tuning: ClassVar[TrainingTuning] = OWN_NOISE


def width(budget: int | None) -> int:
    """The default `batch`. It grows slowly, so that most of a larger budget buys more steps."""
    return 32 if budget is None else 16 if budget < 2000 else 32 if budget < 200_000 else 64


def _weights(tuning: TrainingTuning, samples: Score) -> Array:
    """With a sum of 0 and a length of 1, or all 0 on a plateau."""
    merits = jnp.exp(tuning.greed / len(samples.value) * net_wins(samples).astype(jnp.float32))
    merits -= merits.mean()
    return merits / jnp.maximum(jnp.linalg.norm(merits), 1e-3)


def _samples_worth(count: int, dim: int) -> float:
    """How much longer a step may be than with the usual samples. Beyond D they add little."""
    return float(np.sqrt(count / _USUAL_SAMPLES) * (dim + _USUAL_SAMPLES) / (dim + count))


def _middle(box: Box) -> Array:
    """Of a finite box. An open one's is the start."""
    return box.corner + 0.5 * box.width if box.centre is None else box.centre


def _first_step(state: State) -> float:
    return _STEP_IF_CLOSED if state.box.centre is None else 1 / SCALES_ACROSS


def _usual_step(tuning: TrainingTuning, state: State) -> Array | float:
    """Above this σ is held back, since a network's weights and σ could otherwise grow together."""
    if (start := state.box.centre) is None:
        return _STEP_IF_CLOSED
    size = jnp.sqrt(((start * state.box.inverse_width) ** 2).mean())
    return jnp.maximum(tuning.usual_size * size, tuning.usual_scale / SCALES_ACROSS)


def _least_step(state: State) -> Array:
    return jnp.finfo(state.dtype).eps * jnp.maximum(
        (jnp.abs(state.memory.mean) * state.box.inverse_width).mean(), 1e-6
    )


def _widest_step(state: State) -> Array | float:
    """In an open box σ may grow on a plateau, but not until the points overflow."""
    return 0.3 if state.box.centre is None else 1e4


def _rescaled(tuning: TrainingTuning, scales: Array, weights: Array, noise: Array) -> Array:
    """Larger where long steps did well. Each scale also decays towards 1."""
    dim = len(scales)
    evidence = product(weights.astype(noise.dtype), noise * noise) * 0.5**0.5
    change = -tuning.fading * jnp.log(scales)
    for size, rate in zip(
        _GROUPS, (tuning.own_scale, tuning.near_scale, tuning.far_scale), strict=True
    ):
        if size < dim:
            sums = jnp.pad(evidence, (0, -dim % size)).reshape(-1, size).sum(axis=1)
            change += rate * dim**-0.5 * jnp.repeat(sums, size)[:dim]
    return jnp.clip(scales * jnp.exp(change - change.mean()), 1e-4, 1e4).astype(scales.dtype)
