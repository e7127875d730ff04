"""Whatever is done to a file, our parsers give a usable result or an `InputError`.

FOVBSM_FUZZ_ROUNDS sets how many damaged copies of each sample are tried.
"""

import os
import random
import re
import warnings
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from geometry_samples import SAMPLES, saved

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.audio import open_recording, parse_channels
from fovbsm_jax.io.tracks import TrackSettings, read_track_log
from fovbsm_jax.listening.ratings import read_ratings
from fovbsm_jax.simulation.recipe import load_dataset_recipe

ROUNDS = int(os.environ.get("FOVBSM_FUZZ_ROUNDS", 100))
AWKWARD = [
    *(bytes([mark]) for mark in b"\0\xff\n\r\t \"',;|#:=-.()[]{}<>&\\"),
    *b"0 -1 1e308 -1e308 1e999 1e-320 nan inf null true [] {} sep= /* &#0; \\ud800".split(),
    *(text.encode() for text in ("٣", "²", "−", "\ufeff", "\u2028", "9" * 400, "9" * 5000)),
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    bytes(4),
]


def damaged(data, generator):
    """Up to three edits: of a word, of bytes in place, or of a stretch or the length."""
    for _ in range(generator.randint(1, 3)):
        start, end = sorted(generator.randint(0, len(data)) for _ in range(2))
        new = generator.choice([*AWKWARD, generator.randbytes(1), generator.randbytes(4)])
        words = [match.span() for match in re.finditer(rb"[\w.+-]+", data)]
        first, last = generator.choice(words or [(0, 0)])
        data = generator.choice(
            [
                *[data[:first] + new + data[last:]] * 3,
                *[data[:start] + new + data[start + len(new) :]] * 3,
                data[:start] + new + data[start:],
                data[:start] + data[end:],
                data[:end] + data[start:],
                data[:end],
            ]
        )
    return data


def check_array(path):
    positions_m = load_array(path).positions_m
    assert 2 <= len(positions_m) <= 64 and np.linalg.norm(positions_m, axis=1).max() < 0.53


def check_track(path):
    for duration_s, recentre in ((None, False), (2.0, True)):
        log = read_track_log(path, TrackSettings(recentre=recentre))
        times_s, angles_deg = log.lined_up(duration_s)
        assert np.isfinite(times_s).all() and (np.diff(times_s) >= 0).all()
        assert np.isfinite(angles_deg).all() and angles_deg.shape == (len(times_s), 3)


def check_audio(path):
    recording = open_recording(path)
    samples = recording.read()
    assert samples.shape == (recording.channels, recording.frames) and np.isfinite(samples).all()


def check_ratings(path):
    assert all(0 <= score <= 100 for *_, score in read_ratings([path]).rows())


def check_recipe(path):
    assert isinstance(load_dataset_recipe(path).seed, int)


def check_channels(path):
    channels = parse_channels(path.read_bytes().decode(errors="replace"), 7)
    assert len(set(channels)) == len(channels) and set(channels) <= set(range(7))


def wav(subtype, container):
    data = saved(soundfile.write, np.full((6, 2), 0.25), 16000, subtype, format=container)
    return data + b"LIST\x04\0\0\0INFO"


MPS = ",".join(
    [
        "tracking_timestamp_us",
        *(f"q{x}_world_device" for x in "xyzw"),
        *(f"gravity_{x}_world" for x in "xyz"),
    ]
)
CODE = "blind1-ffa124a888d72ac4e9a6de"  # The page's code for fov.
RATINGS = f"a,one,net,70\na,one,{CODE},50\na,two,net,7.5\nb,one,net,1\nb,one,fov,2\nb,two,net,3"
CASES = {
    **{name: (check_array, data) for name, data in SAMPLES.items()},
    "sphere.csv": (check_array, b"# a\nname,x_mm,y,z,sphere_radius_cm\na,50,0,0,5\nb,0,0.05,0,5"),
    "angles.csv": (check_track, b"time,yaw,pitch_rad,roll\n0,0,0,0\n1.5,40,0.1,2\n2,350,0,0"),
    "quaternions.csv": (check_track, b"time_us;qw;qx;qy;qz\n0;1;0;0;0\n1000000;0,8;0;0;0,6"),
    "dates.csv": (check_track, b"t,yaw\n2025-01-31T14:05:09.250Z,0\n2025-01-31T14:05:10+00:00,9"),
    "units.csv": (check_track, b"time,device,yaw\nms,,rad\n0,a,0\n0,a,1\n0,a,1\n20,a,1\n20,a,2"),
    "xsens.csv": (
        check_track,
        b"SampleTimeFine,Euler_X,Euler_Y,Euler_Z\n4294967290,0,0,0\n9,1,2,3",
    ),
    "aria.csv": (check_track, f"{MPS}\n0,0.5,0.5,-0.5,0.5,0,0,-9.8\n9,0,0,0,1,0,0,-9.8".encode()),
    "integers.wav": (check_audio, wav("PCM_16", "WAV")),
    "extensible.wav": (check_audio, wav("PCM_24", "WAVEX")),
    "rf64.wav": (check_audio, wav("DOUBLE", "RF64")),
    "wave64.wav": (check_audio, wav("FLOAT", "W64")),
    "ratings.csv": (check_ratings, f"listener,scene,method,score\n{RATINGS}".encode()),
    "mushra.csv": (
        check_ratings,
        f"name,trial_id,rating_stimulus,rating_score\n{RATINGS}".encode(),
    ),
    "recipe.toml": (
        check_recipe,
        b"seed = 3\ntrain = 20\ntalkers = [1, 3]\nt60_factor = [0.6, 1.3]\ngain_error_db = 1\n",
    ),
    "channels": (check_channels, b"0, 1,2-3,6-4"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_damaged_file_gives_a_result_or_an_input_error(tmp_path, monkeypatch, name):
    monkeypatch.setenv("PATH", "")  # These are our parsers, without FFmpeg's.
    (check, sample), path, generator = CASES[name], tmp_path / name, random.Random(name)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", InputWarning)
        path.write_bytes(sample)
        check(path)
        for _ in range(ROUNDS):
            path.write_bytes(damaged(sample, generator))
            with suppress(InputError):
                check(path)
