import functools

import jax
import numpy as np
import pytest
import scipy.signal

import fovbsm_jax as fb
from fovbsm_jax.filters.apply import apply_filters
from fovbsm_jax.rendering.mixer import glide

stream = functools.cache(fb.StreamRenderer)


def run(renderer, samples, sizes=(256,), head=lambda start: None):
    """The output without its latency, with blocks of the given sizes in turn."""
    renderer.reset()
    padded, start, parts = np.pad(samples, ((0, 0), (0, renderer.latency_samples))), 0, []
    while start < padded.shape[1]:
        size = sizes[len(parts) % len(sizes)]
        parts.append(renderer.process(padded[:, start : start + size], head(start)))
        start += size
    return np.concatenate(parts, 1)[:, renderer.latency_samples :]


def tone(azimuths_deg, frequency_hz):
    """A plane wave at the array, from one azimuth for each sample."""
    directions = np.asarray(fb.unit_vector(azimuths_deg, 0.0))
    times_s = (
        np.arange(len(directions)) / 16000 + fb.load_array("aria5").positions_m @ directions.T / 343
    )
    return 0.1 * np.sin(2 * np.pi * frequency_hz * times_s)


def click_db(binaural, frequency_hz):
    """The loudest moment of what lies more than 500 Hz from the tone, relative to the tone."""
    band = scipy.signal.firwin(
        801, [frequency_hz - 500, frequency_hz + 500], fs=16000, window=("kaiser", 14)
    )
    rest = scipy.signal.fftconvolve(binaural, band[None], "same", axes=1)
    return 20 * np.log10(np.abs(rest[:, 8000:-2000]).max() / np.abs(binaural[:, 8000:-2000]).max())


@pytest.mark.parametrize("method", ["fov", "net", "focus"])
def test_block_size_does_not_matter_and_later_input_cannot_reach_back(near, method):
    renderer, samples = stream(method), near.microphones[:, :24000]
    usual = run(renderer, samples)
    np.testing.assert_array_equal(run(renderer, samples, (1, 0, 37, 1000, 255)), usual)
    assert renderer.latency_samples <= 0.032 * 16000
    for cut in (16127, 16128):
        changed = samples.copy()
        changed[:, cut:] += 1
        differs = np.flatnonzero(np.any(run(renderer, changed) != usual, 0))
        assert cut - renderer.latency_samples <= differs[0] < cut


def test_a_fixed_filter_streams_as_it_renders_offline(renderer, near):
    offline = renderer("fov").render(near.microphones).binaural
    assert (
        np.abs(run(stream("fov"), near.microphones) - offline).max() < 0.01 * np.abs(offline).max()
    )


def test_the_pure_step_runs_under_scan_and_follows_the_head_as_the_renderer_does(near):
    samples, heads = near.microphones[:, :5120], np.outer(np.arange(20), [2.0, 0, 0])

    @jax.jit
    def scan(engine, hops):
        def step(state, inputs):
            return fb.stream_step(engine, state, *inputs)

        return jax.lax.scan(step, fb.start_stream(engine), (hops, heads))[1]

    scanned = scan(stream("fov").engine, samples.reshape(5, 20, 256).swapaxes(0, 1))
    wanted = run(stream("fov"), samples, head=lambda start: (start / 128, 0, 0))
    np.testing.assert_allclose(np.concatenate(scanned[1:], 1), wanted[:, :4864], atol=1e-5)


def test_streaming_focus_is_close_to_offline_and_streaming_net_beats_bsm(renderer, near, gain_db):
    offline = gain_db(renderer("focus").render(near.microphones).binaural, near)
    assert gain_db(run(stream("focus"), near.microphones), near) > offline - 1
    assert gain_db(run(stream("net"), near.microphones), near) > 0.5
    assert stream("net").heard()[0][0]["azimuth_deg"] == pytest.approx(40, abs=5)


def test_a_new_talker_is_found_within_300_ms_and_held_through_silence(turns):
    renderer = stream("focus")
    renderer.reset()
    blocks = turns.microphones[:, :48000], turns.microphones[:, 48000:52800], np.zeros((5, 48000))
    for block, azimuth_deg in zip(blocks, (45, -35, -35), strict=True):
        renderer.process(block)
        assert any(abs(s["azimuth_deg"] - azimuth_deg) < 5 for s in renderer.heard()[0])


def test_a_turning_head_makes_no_clicks_unless_the_smoothing_is_removed():
    samples = tone(np.full(40000, 20.0), 3010)
    smooth, abrupt = (
        click_db(run(renderer, samples, head=lambda start: (start / 160, 0, 0)), 3010)
        for renderer in (stream("fov", smoothing=x, check_microphones=False) for x in (True, False))
    )
    assert smooth < -55 < -35 < abrupt


def test_a_turning_head_puts_sidebands_40_db_below_steady_tones(renderer):
    frequencies_hz = np.array([720, 2140, 4560])
    samples = sum(tone(np.full(32000, 40.0), x) for x in frequencies_hz)
    track = fb.HeadTrack(np.array([0, 2]), np.array([[-40, 0, 0], [80, 0, 0]]))
    offline = renderer("bsm-tuned", check_microphones=False).render(samples, track).binaural
    live = run(
        stream("bsm-tuned", check_microphones=False), samples, head=lambda k: track.at(k / 16000)
    )
    for binaural in (offline, live):
        bins_hz, powers = scipy.signal.periodogram(binaural[:, 4000:-1000], 16000, ("tukey", 0.25))
        beside = np.abs(bins_hz - frequencies_hz[:, None]).min(0) > 20
        assert powers[:, beside].sum() < 1e-4 * powers.sum()


def test_a_moving_focus_makes_no_clicks(renderer, turns):
    # The talkers, low-passed, move the focus; a tone far above them shows what that does.
    low = scipy.signal.fftconvolve(
        turns.microphones, scipy.signal.firwin(255, 3000, fs=16000)[None], "same", axes=1
    )
    samples = low + 0.1 * tone(np.zeros(low.shape[1]), 6510)
    high = scipy.signal.firwin(255, 4500, fs=16000, pass_zero=False, window=("kaiser", 12))
    offline = renderer("focus").render(samples)
    assert len(offline.segments) > 1
    for binaural in (run(stream("focus"), samples), offline.binaural):
        assert click_db(scipy.signal.fftconvolve(binaural, high[None], "same", axes=1), 6510) < -40


def test_gliding_between_filters_of_opposite_phase_keeps_the_level():
    random = np.random.default_rng(0)
    filters, spectra = (
        random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((9, 2, 5), (5, 4, 9))
    )
    turned = filters * np.exp(1j * np.linspace(2, 4.3, 9))[:, None, None]
    halfway = apply_filters(jax.jit(glide)(filters, turned, 0.5, spectra), spectra)
    np.testing.assert_allclose(np.abs(halfway), np.abs(apply_filters(filters, spectra)), rtol=1e-3)
    np.testing.assert_allclose(jax.jit(glide)(filters, turned, 1.0, spectra), turned, atol=1e-5)


def test_a_stream_takes_dc_offsets_out(near):
    clean, shifted = (
        run(stream("fov"), near.microphones + x) for x in (0, np.arange(5)[:, None] / 5)
    )
    assert np.std((shifted - clean)[:, :47000]) < 0.01 * np.std(clean)


def test_nothing_compiles_after_the_renderer_is_built(near, caplog):
    renderer = stream("focus")
    with jax.log_compiles():
        run(renderer, near.microphones[:, :9000], (100, 700), lambda start: (start / 100, 0, 0))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
    assert caplog.records


def test_a_bad_block_is_refused_and_the_stream_goes_on(near):
    renderer = stream("fov")
    wanted = run(renderer, near.microphones)[:, :1000]
    renderer.reset()
    first = renderer.process(near.microphones[:, :700])
    with pytest.raises(fb.InputError, match="NaN"):
        renderer.process(np.full((5, 10), np.nan))
    rest = renderer.process(near.microphones[:, 700:1511])
    np.testing.assert_array_equal(np.concatenate([first, rest], 1)[:, 511:], wanted)
