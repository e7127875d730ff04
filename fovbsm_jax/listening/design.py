"""What an ANOVA can use of a test whose scenes have different methods."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fovbsm_jax.listening.ratings import Ratings


def complete_part(ratings: Ratings) -> Ratings:
    """Scenes and methods in which every scene has every method.

    That is all scenes, if they share two methods or more. Otherwise it is the methods of one scene
    with all scenes that have them, whichever keeps the most ratings.
    """
    rated = ~np.isnan(ratings.scores[0])

    def scenes_with(methods: np.ndarray) -> np.ndarray:
        return rated[:, methods].all(1)

    methods = rated.all(0)
    if methods.sum() < 2:
        candidates = (row for row in rated if row.sum() >= 2)
        methods = max(candidates, key=lambda row: row.sum() * scenes_with(row).sum())
    scenes = scenes_with(methods)
    return replace(
        ratings,
        scenes=list(itertools.compress(ratings.scenes, scenes)),
        methods=list(itertools.compress(ratings.methods, methods)),
        scores=ratings.scores[:, scenes][:, :, methods],
    )


def left_out(ratings: Ratings, part: Ratings) -> Iterator[str]:
    """Sentences on what `part` lacks of `ratings`, if anything."""
    if part.scores.shape == ratings.scores.shape:
        return
    omissions = []
    for scene in ratings.scenes:
        others = [method for method in ratings.rated_in(scene) if method not in part.methods]
        if scene not in part.scenes:
            omissions.append(f"all of '{scene}'")
        elif others:
            omissions.append(f"{', '.join(others)} in '{scene}'")
    yield (
        f"The scenes have different methods, so the ANOVA covers only {', '.join(part.methods)} "
        f"in {len(part.scenes)} of {len(ratings.scenes)} scenes. It leaves out "
        f"{'; '.join(omissions)}. The t-tests, scores and plots use every rating."
    )
