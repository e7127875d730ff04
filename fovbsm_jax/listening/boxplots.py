"""The paper's figure: a box for each method, in a panel for each scene."""

import math
import textwrap

from matplotlib.figure import Figure

from fovbsm_jax.listening.ratings import Ratings


def boxplots(ratings: Ratings) -> Figure:
    """Boxes span the quartiles, whiskers reach 1.5 times their height, and circles are outliers."""
    count, boxes = len(ratings.scenes), len(ratings.methods)
    columns = min(count, 2 if boxes <= 6 else 1)
    rows = math.ceil(count / columns)
    labels = [textwrap.fill(method, 12) for method in ratings.methods]
    figure = Figure((max(4.5, 0.95 * boxes) * columns, 3.3 * rows), layout="constrained")
    for s, scene in enumerate(ratings.scenes):
        rated = ratings.rated_in(scene)
        axes = figure.add_subplot(rows, columns, s + 1)
        axes.boxplot(
            [rated.get(method, []) for method in ratings.methods],
            tick_labels=labels,
            patch_artist=True,
            boxprops={"facecolor": "#cfe0f5"},
            medianprops={"color": "#1a5fb4", "linewidth": 2},
        )
        axes.set(title=textwrap.fill(scene, 45), ylabel="Score", ylim=(-4, 104))
        axes.grid(axis="y", color="0.9")
        for name in (axes.title, *axes.get_xticklabels()):
            name.set(parse_math=False, usetex=False)  # A dollar sign starts no formula.
    return figure
