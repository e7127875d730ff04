"""A stored data set, read one scene at a time."""

import functools
from collections.abc import Sequence

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import load_acoustics, read_header, same_signature, signature
from fovbsm_jax.simulation.description import Example as Example
from fovbsm_jax.simulation.pool import Device
from fovbsm_jax.simulation.recipe import RATE_HZ as RATE_HZ, DatasetRecipe
from fovbsm_jax.simulation.storage import (
    FORMAT_VERSION,
    HEADER,
    dataset_folder,
    device_path,
    missing_scenes,
    read_scene,
    scene_path,
)

_KEYS = ("array", "hrtf", "speech", "recipe")


class Dataset:
    """One split of a data set that `fovbsm simulate` wrote, as a sequence of `Example`s.

    Args:
        folder: A local folder, whose signals are memory-mapped, or a gs:// or s3:// address.
        split: "train", "validation" or "test". None takes the first that has scenes.

    Attributes:
        rate_hz: The sample rate of the scenes.
        near_field: Whether their ears hear how near a talker is.
        array: The array that recorded them. In a pool of devices it is the first one's.
        hrtf: The HRTF set of their ears, likewise.
        recipe: The keys of the recipe, as attributes.

    Example:
        A checkout has tiny data sets among its tests.

        >>> import fovbsm_jax as fb
        >>> dataset = fb.Dataset("tests/fixtures/version1/dataset", "train")
        >>> scene, signals, speech = dataset[0]
        >>> len(dataset), dataset.rate_hz, signals.microphones.shape
        (2, 16000, (3, 1600))
    """

    def __init__(self, folder: StrPath, split: str | None = "test") -> None:
        self.folder = dataset_folder(folder)
        path = self.folder / HEADER
        self.header = read_header(
            path, "data set", FORMAT_VERSION, "Make one with `fovbsm simulate`.", _KEYS
        )
        self.recipe = recipe_from_dict(self.header["recipe"], DatasetRecipe, path)
        present = self.recipe.splits
        self.split = split or present[0]
        if self.split not in present:
            raise InputError(f"{self.folder}: it has no {split} scenes, only {', '.join(present)}.")
        self.rate_hz, self.near_field = self.recipe.rate_hz, self.recipe.near_field
        self.array, self.hrtf = self._load_device(0)

    def _load_device(self, index: int) -> Device:
        return Device(*load_acoustics(device_path(self.folder, self.recipe, self.split, index)))

    @functools.cached_property
    def devices(self) -> Sequence[Device]:
        """The split's (array, hrtf) pairs, as a method is told of them. Most data sets have one."""
        others = map(self._load_device, range(1, self.recipe.device_count(self.split)))
        return (Device(self.array, self.hrtf), *others)

    def device_index(self, index: int) -> int:
        """Which device recorded a scene.

        Args:
            index: The scene's number.

        Returns:
            The device's place in `devices`.

        Example:
            >>> import fovbsm_jax as fb
            >>> dataset = fb.Dataset("tests/fixtures/version2/dataset")
            >>> array, hrtf = dataset.devices[dataset.device_index(1)]
            >>> array.count == len(dataset[1].signals.microphones)
            True
        """
        return range(len(self))[index] % self.recipe.device_count(self.split)

    def __len__(self) -> int:
        return getattr(self.recipe, self.split)

    def __getitem__(self, index: int) -> Example:
        place = self.folder, self.split, range(len(self))[index]
        try:
            return read_scene(*place)
        except (OSError, ValueError, EOFError, KeyError, TypeError) as error:
            raise InputError(
                f"{scene_path(*place)}: this scene is missing or damaged. Delete what is left of "
                "it and run the same `fovbsm simulate` again, for every shard."
            ) from error

    def require_complete(self) -> None:
        """Check that every scene of the split has been generated.

        Raises:
            InputError: If some are missing, as after an interrupted run or a single shard.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.Dataset("tests/fixtures/version1/dataset").require_complete()
        """
        if missing := len(missing_scenes(self.folder, self.split, len(self))):
            raise InputError(
                f"{self.folder}: {missing} of {len(self)} {self.split} scenes are missing. Run the "
                "same `fovbsm simulate` again, for every shard."
            )

    def require_device(self, array: MicrophoneArray | None, hrtf: Responses | None) -> None:
        """Check that the scenes were simulated with this array and this HRTF set.

        Args:
            array: An array, or None not to check it.
            hrtf: An HRTF set, or None not to check it.

        Raises:
            InputError: If either differs, or is given for a pool of devices.

        Example:
            >>> import fovbsm_jax as fb
            >>> dataset = fb.Dataset("tests/fixtures/version1/dataset")
            >>> dataset.require_device(dataset.array, None)
        """
        for option, given, stored in (("--array", array, self.array), ("--hrtf", hrtf, self.hrtf)):
            if given is not None and self.recipe.devices:
                raise InputError(
                    f"{self.folder}: its scenes have devices of their own. Leave out {option}."
                )
            if given is not None and not same_signature(signature(given), signature(stored)):
                raise InputError(
                    f"{self.folder}: it was simulated with another {option} "
                    f"({self.header[option[2:]]}). Run `fovbsm simulate` with yours first."
                )

    def aligned(self, index: int) -> Example:
        """A scene as filters are designed for it, without the HRTFs' bulk delay in its ears.

        Args:
            index: The scene's number.

        Returns:
            The scene, with its ears moved earlier and padded with zeros to the same length.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.Dataset("tests/fixtures/version1/dataset").aligned(0).signals.ears.shape
            (2, 1600)
        """
        example = self[index]
        if not (bulk := round(self.hrtf.bulk_delay_s * self.rate_hz)):
            return example
        ears = np.pad(example.signals.ears[:, bulk:], ((0, 0), (0, bulk)))
        return example._replace(signals=example.signals._replace(ears=ears))
