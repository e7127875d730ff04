"""Refusing addresses such as gs://bucket/file before a command starts.

Readers and writers refuse them too, but a command may have worked for long, or written one of its
outputs, before it comes to the one that is an address.
"""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

from fovbsm_jax.io.locations import as_location
from fovbsm_jax.io.paths import local_path, split_address

# Options that are no files. Every other option is checked, so that a new one cannot be forgotten.
_TEXTS = {"url", "title", "reference", "compare", "exclude", "listener_column"}
_RUNS_AND_DATA_SETS = {"data", "init", "model"}
_WRITE_TO_BUCKETS = {"train", "simulate"}


def refuse_addresses(command: str, options: Any) -> None:
    """Raise if an option is an address, unless that is a bucket for a run or a data set."""
    for name, value in _paths(options):
        if not split_address(value):
            continue
        if name in _RUNS_AND_DATA_SETS or (name == "out" and command in _WRITE_TO_BUCKETS):
            as_location(value)
        else:
            local_path(value)


def _paths(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Each text or path in the options, with its field's name. NAME=DIR gives DIR too."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            if field.name not in _TEXTS:
                yield from _paths(getattr(value, field.name), field.name)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _paths(item, name)
    elif isinstance(value, str | os.PathLike):
        yield name, os.fspath(value)
        if isinstance(value, str):
            yield name, value.partition("=")[2]
