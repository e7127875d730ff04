"""What `prepare` puts into the page, read back out of the page."""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile

from fovbsm_jax.cli.main import main
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.listening.page import decode

SOUND = re.compile(r'<script type="text/plain" id="([^"]+)">([^<]+)</script>')
# The K-weighting of ITU-R BS.1770, as tabulated for 48 kHz.
K_WEIGHTING = [
    [1.53512485958697, -2.69169618940638, 1.19839281085285, 1, -1.69065929318241, 0.73248077421585],
    [1, -2, 1, 1, -1.99004745483398, 0.99007225036621],
]


@pytest.fixture
def prepare(tmp_path):
    """Return the page, the key and the sounds [sample, ear] by scene and method."""

    def run(*arguments):
        assert main(["listen", "prepare", *map(str, arguments), "--out", str(tmp_path / "t")]) == 0
        page = (tmp_path / "t" / "index.html").read_text(encoding="utf-8")
        key = json.loads((tmp_path / "t-key.json").read_text(encoding="utf-8"))
        data = {name: io.BytesIO(base64.b64decode(text)) for name, text in SOUND.findall(page)}
        sounds = {
            scene["scene"]: {
                method: soundfile.read(data[code])[0] for code, method in scene["codes"].items()
            }
            for scene in key["scenes"]
        }
        return page, key, sounds

    return run


def gain_db(output, source, frequencies_hz):
    both = np.stack([output, source])
    grid, (after, before) = scipy.signal.welch(both, 16000, "blackmanharris", 1024)
    return np.interp(frequencies_hz, grid, 10 * np.log10(after / before))


def test_nothing_in_the_folder_tells_the_methods_apart(prepare, stimuli, tmp_path):
    page, key, _ = prepare("--stimuli", stimuli, "--anchor", "--title", "<b>x</b>")
    assert [path.name for path in (tmp_path / "t").iterdir()] == ["index.html"]
    source = SOUND.sub("", page)
    assert not re.search(r"our_method|rival|anchor|bsm|fov|focus|https?:|<b>x", source)
    names, texts = zip(*SOUND.findall(page), strict=True)
    assert len({len(text) for text in texts}) == 1 and len({t[100:300] for t in texts}) == 12
    assert len({len(name) for name in names if not name.startswith("reference-")}) == 1
    old = json.loads(Path(__file__).with_name("synthetic_key_v1.json").read_text())
    assert (key.keys(), key["version"]) == (old.keys(), old["version"])
    for scene in key["scenes"] + old["scenes"]:
        assert scene.keys() == old["scenes"][0].keys()
        assert all(decode(code) == method for code, method in scene["codes"].items())


def test_loudness_is_matched_and_the_level_difference_between_ears_kept(prepare, stimuli):
    for path in stimuli.glob("*/*.wav"):
        soundfile.write(path, scipy.signal.resample_poly(soundfile.read(path)[0], 3, 1), 48000)
    for signal in prepare("--stimuli", stimuli, "--anchor")[2]["hall"].values():
        left, right = np.mean(scipy.signal.sosfilt(K_WEIGHTING, signal.T) ** 2, 1)
        assert -0.691 + 10 * np.log10(left + right) == pytest.approx(-26, abs=0.15)
        assert left / right == pytest.approx(4, rel=0.01)


def test_the_anchors_are_the_reference_cut_at_3500_and_7000_hz(prepare, stimuli):
    sounds = prepare("--stimuli", stimuli, "--anchor")[2]["hall"]
    for name, edges_hz in {"anchor35": [3450, 4050, 6000], "anchor70": [6950, 7550, 7900]}.items():
        anchor, reference = sounds[name][:, 0], sounds["reference"][:, 0]
        gains = gain_db(anchor, reference, [200, 1000, *edges_hz])
        assert np.ptp(gains[:3]) < 0.1 and max(gains[3:]) < gains[0] - 50
        assert scipy.signal.correlate(anchor, reference).argmax() == len(anchor) - 1


def test_a_headphone_filter_at_another_rate_shapes_each_ear(prepare, stimuli, tmp_path):
    taps = np.zeros((256, 2))
    taps[30], taps[33, 1] = 0.2, 0.1
    soundfile.write(tmp_path / "filter.wav", taps, 48000, "FLOAT")
    plain = prepare("--stimuli", stimuli)[2]["hall"]["our_method"]
    sounds = prepare("--stimuli", stimuli, "--headphone-filter", tmp_path / "filter.wav")[2]
    hz = np.array([500, 3000, 6000])
    left, right = (gain_db(sounds["hall"]["our_method"][:, k], plain[:, k], hz) for k in (0, 1))
    expected = 20 * np.log10(np.abs(1 + 0.5 * np.exp(-2j * np.pi * hz / 16000)))
    assert right - left == pytest.approx(expected, abs=0.2) and np.ptp(left) < 0.1


def test_a_test_that_would_clip_is_lowered_as_a_whole(prepare, stimuli, tmp_path, capsys):
    arguments = "--loudness-lufs", -10, "--save-stimuli", tmp_path / "wav"
    soundfile.write(stimuli / "hall" / "our_method.wav", np.tile(np.eye(800)[0], 20), 16000)
    _, key, sounds = prepare("--stimuli", stimuli, *arguments)
    assert "so that none clips" in capsys.readouterr().err and key["loudness_lufs"] < -11
    clicks = sounds["hall"]["our_method"]
    assert np.abs(clicks).max() == pytest.approx(10 ** (-1 / 20), abs=1e-4)
    saved = soundfile.read(tmp_path / "wav" / "hall" / "our_method.wav")[0]
    np.testing.assert_allclose(saved, clicks, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "samples", "rate_hz", "message"),
    [
        ("our_method.wav", np.zeros(16000), 16000, "scene hall: our_method is silent"),
        ("our_method.wav", np.ones((16000, 5)), 16000, "5 channels, but headphones play two"),
        ("our_method.wav", np.ones(48000), 48000, "48000 Hz, but its reference has 16000 Hz"),
        ("our_method.wav", np.ones(1600), 16000, "it lasts 0.10 s"),
        ("our_method.flac", np.ones(16000), 16000, "is 'our_method' too"),
        ("third.wav", np.ones(16000), 16000, "=office: there is no third.wav"),
        ("../stray.wav", np.ones(16000), 16000, "needs a reference and at least one method"),
    ],
)
def test_unusable_stimuli_are_refused(refusal, stimuli, name, samples, rate_hz, message):
    soundfile.write(stimuli / "hall" / name, samples, rate_hz)
    assert message in refusal("prepare", "--stimuli", stimuli)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--stimuli x --methods bsm", "--methods has no effect with --stimuli"),
        ("--scenes 1", "--scenes has no effect without --data"),
        ("--data x", "--data needs the scenes"),
        ("--methods bsm focsu", "Did you mean 'focus'?"),
        ("--stimuli x --save-stimuli x/y", "choose a folder outside x"),
    ],
)
def test_options_that_do_not_go_together_are_refused(refusal, arguments, message):
    assert message in refusal("prepare", *arguments.split())


def test_the_paper_scenarios_have_its_drr_and_its_sides(prepare):
    _, key, sounds = prepare("--methods", "bsm", "fov")
    drr_db = [scene["origin"]["drr_db"][0] for scene in key["scenes"]]
    assert drr_db == pytest.approx([12.1, 4.4], abs=0.1)
    for scene, louder_ear in (("high-drr", 0), ("low-drr", 1)):
        assert sounds[scene].keys() == {"reference", "bsm", "fov"}
        for signal in sounds[scene].values():
            assert signal.std(0).argmax() == louder_ear
            lag = scipy.signal.correlate(signal, sounds[scene]["reference"])[:, 1].argmax()
            assert abs(lag - len(signal) + 1) <= 2


def test_chosen_scenes_of_a_data_set(prepare, refusal, tmp_path):
    (tmp_path / "recipe.toml").write_text(
        "train = 0\nvalidation = 0\ntest = 2\nduration_s = 1.0\n"
        "rooms = [{size_m = [5, 4, 3], t60_s = 0.15, head_m = [2, 2, 1.5]}]"
    )
    (tmp_path / "speech").mkdir()
    (tmp_path / "speech" / "a.wav").write_bytes(default_speech_path().read_bytes())
    paths = [
        f"--{name}={tmp_path / place}"
        for name, place in {"speech": "speech", "recipe": "recipe.toml", "out": "set"}.items()
    ]
    assert main(["simulate", *paths, "--workers=1"]) == 0
    arguments = "--data", tmp_path / "set", "--methods", "bsm", "--scenes"
    heard = prepare(*arguments, 1)[2]["test-1"]["reference"]
    ears = np.load(tmp_path / "set" / "test" / "000001.npy")[-2:]
    assert np.corrcoef(heard.T.ravel(), ears.ravel())[0, 1] > 0.9999
    assert "numbered 0 to 1" in refusal("prepare", *arguments, 2)
