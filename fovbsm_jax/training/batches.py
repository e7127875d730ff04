"""Batches through Grain. A batch depends on the seed and the step alone, so resuming is a slice.

All the scenes of a batch come from one device, since the solve takes one rig.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from typing import Any, NamedTuple

import grain
import jax
import numpy as np

from fovbsm_jax.methods.learning import Batch, needs_dry
from fovbsm_jax.training.recipe import TrainingRecipe
from fovbsm_jax.training.scenes import Scenes

Summaries = Callable[[int, float], Any]
"""A scene's cached summary. The second argument, from 0 to 1, picks among its copies."""

_SPARE_BATCHES = 2
"""Batches that are kept ready beyond the one that each worker is making."""


class BatchRow(NamedTuple):
    """One scene of a batch, and what chance has decided for it."""

    scene: int
    where: float = 0.0
    """The place of the crop, from 0 to 1."""
    copy: float = 0.0
    """Which cached summary, from 0 to 1."""
    seed: int = 0
    counts: bool = True


def epoch_steps(scenes: Scenes, batch_size: int) -> int:
    """The batches that it takes to see every scene."""
    return sum(math.ceil(len(own) / batch_size) for own in scenes.by_device.values())


def load_batch(
    scenes: Scenes,
    rows: Sequence[BatchRow],
    length: int,
    summaries: Summaries | None,
    with_dry: bool = False,
) -> tuple[int, Batch]:
    """The rows' device, and their batch. For the length 0, no samples are read."""
    device = scenes.places[rows[0].scene].device
    microphones = scenes.buffers.empty(len(rows), scenes.devices[device].array.count, length)
    ears = scenes.buffers.empty(len(rows), 2, length)
    for k, row in enumerate(rows if length else ()):
        scenes.read(row.scene, row.where, microphones[k], ears[k])
    labels = np.array([(*scenes.label(row.scene), row.counts) for row in rows], np.float32)
    summary = None
    if summaries is not None:
        each = [summaries(row.scene, row.copy) for row in rows]
        summary = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    seeds = np.array([row.seed for row in rows], np.uint32)
    parts: tuple[Any, ...] = microphones, ears, labels[:, :2], labels[:, 2], labels[:, 3]
    dry = None
    if with_dry:
        dry = np.stack([scenes.dry(row.scene, row.where, length) for row in rows])
    return device, Batch._make((*parts, summary, seeds, dry))


class TrainingBatches:
    """This host's share of the batch of any step."""

    def __init__(
        self,
        scenes: Scenes,
        recipe: TrainingRecipe,
        summaries: Summaries | None = None,
        host: int = 0,
        hosts: int = 1,
    ) -> None:
        self._scenes, self._recipe, self._summaries = scenes, recipe, summaries
        self._share = range(host, recipe.batch_size, hosts)
        self._epoch_steps = epoch_steps(scenes, recipe.batch_size)
        groups = list(scenes.by_device.values())
        self._steps_of = [math.ceil(len(group) / recipe.batch_size) for group in groups]
        self._shuffled = [
            grain.MapDataset.source(group).shuffle((recipe.seed + number) % 2**32).repeat()
            for number, group in enumerate(groups)
        ]
        self._turns = functools.lru_cache(2)(self._draw_turns)

    def _draw_turns(self, epoch: int) -> list[tuple[int, int]]:
        """For each step of an epoch: its device, and how many batches that has had before."""
        turns = [
            (group, epoch * steps + k)
            for group, steps in enumerate(self._steps_of)
            for k in range(steps)
        ]
        if len(self._steps_of) == 1:
            return turns
        order = np.random.default_rng([self._recipe.seed, epoch, len(turns)]).permutation(
            len(turns)
        )
        return [turns[k] for k in order]

    def _length(self, epoch: int) -> int:
        crop_s = self._recipe.crop_s
        if epoch < self._recipe.doa_only_epochs:
            if self._summaries is not None:
                return 0  # The DOA loss needs the summary and the label alone.
            crop_s = self._recipe.doa_crop_s or crop_s
        whole = self._scenes.length
        return whole if crop_s is None else min(whole, max(round(crop_s * self._scenes.rate_hz), 1))

    def __call__(self, step: int) -> tuple[int, Batch]:
        """The step's device and batch."""
        epoch, size = step // self._epoch_steps, self._recipe.batch_size
        group, turn = self._turns(epoch)[step % self._epoch_steps]
        rows = []
        for k in self._share:
            random = np.random.default_rng([self._recipe.seed, step * size + k])
            where, copy, seed = random.random(3)
            scene: Any = self._shuffled[group][turn * size + k]
            rows.append(BatchRow(scene, where, copy, int(seed * 2**32)))
        with_dry = needs_dry(self._recipe.loss)
        return load_batch(self._scenes, rows, self._length(epoch), self._summaries, with_dry)


def validation_rows(
    scenes: Scenes, size: int, host: int = 0, hosts: int = 1
) -> list[list[BatchRow]]:
    """This host's share of each batch. A device's last batch is padded with rows that count 0."""
    return [
        [
            BatchRow(own[slot % len(own)], counts=slot < len(own))
            for slot in range(first + host, first + size, hosts)
        ]
        for own in scenes.by_device.values()
        for first in range(0, len(own), size)
    ]


def prefetched(
    load: Callable[[Any], Any], keys: Sequence[Any], workers: int
) -> AbstractContextManager[Iterator[Any]]:
    """`load` of each key, in order, made ahead of time on so many threads."""
    options = grain.ReadOptions(num_threads=workers, prefetch_buffer_size=workers + _SPARE_BATCHES)
    loaded = grain.MapDataset.range(len(keys)).map(lambda k: load(keys[k]))
    return closing(iter(loaded.to_iter_dataset(options)))
