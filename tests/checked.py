"""Calling pure code compiled, with its named axes checked. pytest loads its fixtures for all."""

import functools

import jax
import numpy as np
import pytest
from beartype import beartype
from jaxtyping import jaxtyped


def call(function, *traced, **static):
    """The result as NumPy arrays. Positional arguments are traced, and the others are not."""
    checked = jaxtyped(typechecker=beartype)(function)
    return jax.device_get(jax.jit(functools.partial(checked, **static))(*traced))


def random_complex(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


def relative_errors(actual, expected):
    """One for each index of the first axis."""
    difference, expected = (np.reshape(x, (len(x), -1)) for x in (actual - expected, expected))
    return np.linalg.norm(difference, axis=1) / np.linalg.norm(expected, axis=1)


@pytest.fixture
def no_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """Compile as a user's program does, and not in haste as the other tests do."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
