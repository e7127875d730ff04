"""Addresses are refused, except buckets for runs and data sets."""

import json
import os
from dataclasses import make_dataclass
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from fixtures.bucket import memory_bucket

from fovbsm_jax.cli.main import main, refuse_addresses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.atomic import atomic_path, refuse_overwrite, write_json, write_text
from fovbsm_jax.io.audio import find_audio, open_recording, write_audio
from fovbsm_jax.io.filters import save_filters
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.paths import as_location, in_bucket, split_address
from fovbsm_jax.io.tables import write_csv
from fovbsm_jax.io.text import read_text

USES = [
    *(load_array, load_hrtf, open_recording, find_audio, read_text),
    lambda path: write_text(path, ""),
    lambda path: write_audio(path, np.zeros((1, 4)), 8000),
    lambda path: save_filters(path, np.zeros((2, 2, 4)), 8000, 0, ""),
    lambda path: refuse_overwrite(path, []),
]


@pytest.fixture(autouse=True)
def bucket(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with memory_bucket() as root:
        yield root


@pytest.mark.parametrize("spelling", [str, Path, PureWindowsPath])
@pytest.mark.parametrize("scheme", ["gs", "s3", "https", "file", "simplecache::gs"])
def test_readers_and_writers_refuse_addresses(scheme, spelling):
    for use in USES:
        with pytest.raises(InputError, match=f"^{scheme}://bucket/a.*this is an address"):
            use(spelling(f"{scheme}://bucket/a.wav"))
    assert not os.listdir()


@pytest.mark.parametrize("name", ["C:/a.wav", "c:\\a.wav", "take:1.wav", "/runs/gs:/a", "12:/a"])
def test_drives_and_colons_in_names_are_no_addresses(name):
    assert split_address(name) is None


def test_locations_are_absolute_folders_or_buckets(tmp_path):
    assert as_location("runs/a") == tmp_path / "runs/a"
    for spelling in (str, Path, as_location):
        location = as_location(spelling("gs://bucket/run"))
        assert in_bucket(location) and str(location) == "gs://bucket/run"
    with pytest.raises(InputError, match="cannot be kept at this address"):
        as_location("ftp://bucket/run")


def test_files_and_folders_are_written_to_a_bucket(bucket):
    write_json(bucket / "run/a.json", {"a": 1})
    write_csv(bucket / "run/a.csv", ["a"], [[1]])
    with atomic_path(bucket / "run/model") as folder:
        write_text(folder / "inner/b.txt", "b")
    assert json.loads((bucket / "run/a.json").read_bytes()) == {"a": 1}
    assert (bucket / "run/a.csv").read_bytes() == b"a\r\n1\r\n"
    assert (bucket / "run/model/inner/b.txt").read_text() == "b"
    assert not os.listdir()


def test_an_interrupted_write_leaves_the_buckets_old_file(bucket):
    write_text(bucket / "a.txt", "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(bucket / "a.txt") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in bucket.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "line",
    [
        "demo --out gs://bucket/a",
        "render a.wav gs://bucket/a",
        "render a.wav b.wav --array gs://bucket/a",
        "export gs://bucket/a",
        "download --out s3://bucket/a",
        "simulate --speech gs://bucket/a",
        "simulate --speech . --out ftp://bucket/a",
        "train --out ftp://bucket/a",
        "train --data here file://bucket/a",
        "train --recipe gs://bucket/a",
        "eval --out gs://bucket/a",
        "sweep --out gs://bucket/a",
        "listen prepare --out here --save-stimuli gs://bucket/a",
        "listen analyze a.csv --out gs://bucket/a",
    ],
)
def test_every_command_refuses_an_address_before_it_starts(line, capsys, monkeypatch):
    monkeypatch.setattr(f"fovbsm_jax.cli.{line.split()[0]}.run", pytest.fail)
    assert main(line.split()) == 2
    assert "://bucket/a: " in capsys.readouterr().err


def test_runs_data_sets_and_texts_may_be_addresses():
    def check(command, **values):
        refuse_addresses(command, make_dataclass("Options", values)(**values))

    check("train", data=(Path("gs://bucket/a"),), out=Path("gs://bucket/b"), init="gs://bucket/c")
    check("simulate", out=Path("gs://bucket/a"))
    check("listen", title="https://bucket/a", method="package.module:Class", out="a=b")
    with pytest.raises(InputError, match=r"^gs://bucket/a: this is an address"):
        check("eval", outputs=("theirs=gs://bucket/a",))
