"""The limits of a recipe's numbers."""

from collections.abc import Mapping

import numpy as np

from fovbsm_jax.errors import InputError

Range = tuple[float, float]


def check_limits(recipe: object, limits: Mapping[str, Range], table: str = "") -> None:
    """Raise unless each named number, or [least, most] pair, is None or within its limits."""
    for name, (least, most) in limits.items():
        value = getattr(recipe, name)
        if value is not None and not np.all(np.diff([least, *np.atleast_1d(value), most]) >= 0):
            raise InputError(
                f"{table}{name} is {value}; it must lie within {least} to {most}, the least first"
            )


def log_uniform(span: Range, random: np.random.Generator) -> float:
    """A draw whose logarithm is uniform. A span that starts at 0 is drawn uniformly."""
    if span[0] == 0:
        return random.uniform(*span)
    return float(np.exp(random.uniform(np.log(span[0]), np.log(span[1]))))
