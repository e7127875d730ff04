import json
import warnings

import numpy as np
import pytest
import soundfile

import fovbsm_jax as fb
from fovbsm_jax.microphones.bands import layout_of
from fovbsm_jax.microphones.survey import survey

META = [0, 1, 2, 3, 4, 6, 5]


@pytest.fixture(scope="module")
def seven(simulate):
    return simulate(fb.Talker(60, 0, 1.0), array="aria7", duration_s=1.0, sensor_snr_db=45)


@pytest.fixture
def render(fovbsm, tmp_path):
    def run(signals, *options):
        soundfile.write("a.wav", signals.T, 16000, "FLOAT")
        code, message = fovbsm("render", "a.wav", "b.wav", "--method", "bsm", "--report", *options)
        assert code == 0
        array = json.loads((tmp_path / "b.json").read_text())["array"]
        return soundfile.read("b.wav")[0], array, message

    return run


def test_seven_channels_come_out_right_in_either_order(render, seven):
    wanted, _, message = render(seven.microphones, "--array", "aria7")
    assert not message
    for signals, options, name in (
        (seven.microphones, (), "aria7"),
        (seven.microphones[META], (), "aria7-meta"),
        (seven.microphones[META], ("--channels", "0-4,6,5"), "aria7"),
        (seven.microphones, ("--no-check-microphones",), "aria7"),
    ):
        binaural, array, message = render(signals, *options)
        assert array == name and f"the array {name}, in" in message and "warning" not in message
        assert np.std(binaural - wanted) < 0.01 * np.std(wanted)


def test_metas_order_is_taken_when_the_recording_cannot_tell(render, seven):
    short = seven.microphones[:, 8000:9000]
    _, array, message = render(short)
    assert array == "aria7-meta" and "does not show" in message
    assert render(short, "--channels", "0-4,6,5")[1] == "aria7"


def test_a_wrong_order_is_warned_of_with_the_channels_that_mend_it(render, seven, near, renderer):
    assert "--channels 0,1,2,3,4,6,5." in render(seven.microphones[META], "--array", "aria7")[2]
    shifted = near.microphones[[4, 0, 1, 2, 3]]
    assert "--channels 1,2,3,4,0." in render(shifted)[2]
    assert not render(shifted, "--channels", "1,2,3,4,0")[2]
    with pytest.warns(fb.InputWarning, match=r"signals\[\[0, 2, 1, 3, 4\]\]"):
        renderer("bsm").render(near.microphones[[0, 2, 1, 3, 4]])
    with warnings.catch_warnings(action="error"):
        renderer("bsm").render(near.microphones)


@pytest.mark.parametrize("talker", [fb.Talker(0, -21, 1.8), fb.Talker(5, 15, 0.21)])
def test_a_talker_on_the_rooms_centre_line_or_leaning_in_casts_no_doubt(simulate, talker):
    layout, signals = layout_of(fb.load_array("aria5")), simulate(talker).microphones

    def better_order(x):
        return survey(lambda _: [x], x.shape[1], 16000, layout).better_order(layout)

    assert better_order(signals) is None
    assert better_order(signals[[1, 0, 2, 3, 4]])
