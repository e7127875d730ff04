import numpy as np
import pytest
import scipy.signal

import fovbsm_jax as fb

METHODS = ("bsm", "fov", "net", "focus")


def angles(segment, rank=0):
    return [segment.sources[rank][name] for name in ("azimuth_deg", "elevation_deg")]


def error_db(signal, wanted):
    return 10 * np.log10(np.sum((signal - wanted) ** 2) / np.sum(wanted**2) + 1e-30)


def test_focus_finds_a_near_talker_and_beats_the_network_which_beats_bsm(
    renderer, simulate, gain_db
):
    near = simulate(fb.Talker(40, 10, 0.5), near_field=True)
    net, focus = (renderer(method).render(near.microphones) for method in ("net", "focus"))
    assert angles(net.segments[0]) == pytest.approx([40, 10], abs=4)
    assert len(focus.segments) == len(focus.segments[0].sources) == 1
    assert angles(focus.segments[0]) == pytest.approx([40, 10], abs=1.5)
    assert focus.segments[0].sources[0]["distance_m"] == pytest.approx(0.5, rel=0.15)
    assert gain_db(focus.binaural, near) > 5 > gain_db(net.binaural, near) > 0.5


def test_the_learned_stage_improves_on_the_search(renderer, near, gain_db):
    plain, learned = (
        renderer(m).render(near.microphones).binaural for m in ("focus-search", "focus")
    )
    assert gain_db(learned, near) > gain_db(plain, near) + 0.3


@pytest.mark.parametrize("place", [(170, 0), (-100, -50), (20, 75)])
def test_focus_searches_the_whole_sphere(renderer, simulate, place):
    segment = renderer("focus").render(simulate(fb.Talker(*place, 0.7)).microphones).segments[0]
    assert fb.unit_vector(*angles(segment)) @ fb.unit_vector(*place) > np.cos(np.radians(4))


def test_focus_finds_two_talkers_at_once(renderer, simulate, gain_db):
    signals = simulate(fb.Talker(45, 0, 0.5), fb.Talker(-35, 0, 0.6))
    result = renderer("focus").render(signals.microphones)
    longest = max(result.segments, key=lambda segment: segment.end_s - segment.start_s)
    assert sorted(s["azimuth_deg"] for s in longest.sources) == pytest.approx([-35, 45], abs=3)
    assert gain_db(result.binaural, signals) > 2.5


def test_focus_finds_no_source_in_diffuse_noise_and_does_no_harm(renderer, simulate, gain_db):
    noise = simulate(diffuse_snr_db=0)
    result = renderer("focus").render(noise.microphones)
    assert [segment.sources for segment in result.segments] == [[]]
    assert gain_db(result.binaural, noise) > 0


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
        assert angles(segment)[0] == pytest.approx(azimuth_deg, abs=5)


@pytest.mark.parametrize("method", ["net", "focus"])
def test_the_estimate_holds_through_a_pause(renderer, near, method):
    hiss = 1e-6 * np.random.default_rng(0).normal(size=(5, 10 * 16000))
    segments = renderer(method).render(np.concatenate([near.microphones, hiss], 1)).segments
    assert angles(segments[-1])[0] == pytest.approx(40, abs=5)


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
