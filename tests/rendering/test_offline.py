import numpy as np
import pytest
import scipy.signal

import fovbsm_jax as fb

METHODS = ("bsm", "fov", "net", "focus")


def error_db(signal, wanted):
    return 10 * np.log10(np.sum((signal - wanted) ** 2) / np.sum(wanted**2) + 1e-30)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [1e-5, 3e4])
def test_the_input_level_only_scales_the_output(renderer, near, method, level):
    usual, scaled = (renderer(method).render(near.microphones * x).binaural for x in (1, level))
    assert error_db(scaled / level, usual) < -40


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [1, 100, 4096, 50000])
def test_any_length_renders_and_silence_stays_silent(renderer, near, method, length):
    silent = renderer(method).render(np.zeros((5, length)))
    assert silent.binaural.shape == (2, length) and not silent.binaural.any()
    assert not any(segment.sources for segment in silent.segments)
    assert (silent.segments[0].start_s, silent.segments[-1].end_s) == (0, length / 16000)
    sound = renderer(method).render(np.resize(near.microphones[:, 8000:].T, (length, 5)).T).binaural
    assert sound.shape == (2, length) and np.isfinite(sound).all() and sound.any()


def test_the_output_is_the_linear_convolution_and_lines_up_with_the_ears(renderer, near):
    result = renderer("fov").render(near.microphones)
    taps = np.asarray(fb.fir_taps(result.filters[0]))
    wanted = scipy.signal.fftconvolve(taps, near.microphones[None], axes=2).sum(1)[:, 256:48256]
    assert error_db(result.binaural, wanted) < -80
    assert np.argmax(scipy.signal.correlate(result.binaural[0], near.ears[0])) == 47999


def test_dc_offsets_far_above_the_signal_change_nothing(renderer, near):
    offsets = np.array([[0.5], [0], [-0.8], [0.3], [0]])
    clean, shifted = (renderer("focus").render(near.microphones + x).binaural for x in (0, offsets))
    assert error_db(shifted, clean) < -35


@pytest.mark.parametrize("method", ["net", "focus"])
def test_segments_follow_turns_and_leave_no_gap(renderer, turns, method):
    segments = renderer(method).render(turns.microphones).segments
    assert [s.start_s for s in segments] == [0] + [s.end_s for s in segments[:-1]]
    for time_s, azimuth_deg in ((1, 45), (2.6, 45), (3.5, -35), (5.5, -35)):
        segment = next(s for s in segments if s.end_s > time_s)
        assert segment.sources[0]["azimuth_deg"] == pytest.approx(azimuth_deg, abs=5)


@pytest.mark.parametrize("method", ["net", "focus"])
def test_the_estimate_holds_through_a_pause(renderer, near, method):
    hiss = 1e-6 * np.random.default_rng(0).normal(size=(5, 10 * 16000))
    segments = renderer(method).render(np.concatenate([near.microphones, hiss], 1)).segments
    assert segments[-1].sources[0]["azimuth_deg"] == pytest.approx(40, abs=5)


def test_turning_towards_the_talker_centres_it(renderer, simulate, gain_db):
    signals = simulate(fb.Talker(60, 0, 0.4), yaw_deg=60, near_field=True)
    ahead, turned = (
        renderer("focus").render(signals.microphones, (x, 0, 0)).binaural for x in (0, 60)
    )
    lags = [
        np.argmax(scipy.signal.correlate(right, left)) - 47999 for left, right in (ahead, turned)
    ]
    levels = [
        20 * np.log10(np.diff(left).std() / np.diff(right).std()) for left, right in (ahead, turned)
    ]
    assert lags[0] >= 7 and abs(lags[1]) <= 1
    assert levels[0] > 4 and abs(levels[1]) < 1.5
    assert gain_db(turned, signals, head_deg=(60, 0, 0)) > 5


def test_a_head_track_ends_up_as_the_fixed_orientations_do(renderer, near):
    track = fb.HeadTrack(np.array([1.0, 1.5]), np.array([[350.0, 0, 0], [70, 10, 0]]))
    assert track.at(1.25) == pytest.approx([390, 5, 0])
    tracked = renderer("bsm").render(near.microphones, track).binaural
    for head_deg, span in (((-10, 0, 0), slice(14000)), ((70, 10, 0), slice(28000, None))):
        fixed = renderer("bsm").render(near.microphones, head_deg).binaural
        assert error_db(tracked[:, span], fixed[:, span]) < -40


def test_bad_arguments_are_refused_by_name(renderer):
    for signals, cause in (
        (np.zeros((9, 5)), "needs .5, samples."),
        (np.full((5, 9), np.nan), "NaN"),
        (np.zeros((5, 0)), "empty"),
    ):
        with pytest.raises(fb.InputError, match=cause):
            renderer("bsm").render(signals)
    with pytest.raises(fb.InputError, match="three finite angles"):
        renderer("bsm").render(np.zeros((5, 9)), 40)
    with pytest.raises(fb.InputError, match="no method 'magic'"):
        fb.Renderer("magic")
    with pytest.raises(fb.InputError, match="fovbsm simulate --speech SPEECH --array aria7"):
        fb.Renderer("net", "aria7")


def test_a_copy_of_a_rendering_keeps_its_events_and_faults():
    rendering = fb.Rendering(np.ones((2, 3)), [], [])
    rendering.events, rendering.faults = (fb.Event("door", 0, 1),), ("a fault",)
    quieter = rendering._replace(binaural=rendering.binaural / 2)
    assert (quieter.events, quieter.faults) == (rendering.events, rendering.faults)
    assert quieter.binaural.max() == 0.5 and len(quieter) == 3
    assert quieter._replace(faults=()).faults == () != quieter.faults


def test_the_default_is_focus_for_files_and_beam_for_streams_and_ambisonics():
    assert fb.Renderer().engine.method == fb.prepare_engine(model="focus-1").method == "focus"
    assert fb.prepare_engine().method == fb.Renderer(ambisonics=1).engine.method == "beam"
