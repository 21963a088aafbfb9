"""Mutation and crossover."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.operators.archive import Archive
from arq2_jax.operators.population import pick
from arq2_jax.operators.random import Stream


class Recipe(NamedTuple):
    """Per row, a donor P[base] + K(P[towards] − P[away]) + F(P[plus] − P[minus]).

    Only `minus` may point into the archive.
    """

    target: Array  # i: the member that the donor is crossed with
    base: Array
    towards: Array
    away: Array
    plus: Array
    minus: Array
    pull: Array  # K
    scale: Array  # F
    crossover: Array  # CR


def donors(recipe: Recipe, points: Array, archive: Archive | None = None) -> Array:
    minus = pick(points, recipe.minus) if archive is None else archive.read(points, recipe.minus)
    return (
        pick(points, recipe.base)
        + recipe.pull[:, None] * (pick(points, recipe.towards) - pick(points, recipe.away))
        + recipe.scale[:, None] * (pick(points, recipe.plus) - minus)
    )


def binomial_crossover(stream: Stream, targets: Array, donors: Array, rate: Array) -> Array:
    """bin(x, v, CR): each coordinate comes from the donor with probability CR, and one always."""
    rows, dim = targets.shape
    forced = stream.fork("forced").integers(dim, rows)
    return jnp.where(stream.fork("mask").coins_by_row(rate, dim, forced), donors, targets)


def make_trials(
    stream: Stream, recipe: Recipe, points: Array, archive: Archive | None = None
) -> Array:
    """The recipe's trials, not yet repaired."""
    mutants = donors(recipe, points, archive)
    return binomial_crossover(stream, pick(points, recipe.target), mutants, recipe.crossover)
