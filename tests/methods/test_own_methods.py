"""A user's method through the commands. This module is also where they import it from."""

import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile

import fovbsm_jax as fb
from fovbsm_jax.methods.engine import OPTIONAL_PARTS

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Frontal:
    def estimate(self, rig, spectra):
        return fb.Estimate(jnp.where(rig.grid[:, 0] > 0, 1.0, 0.2))


class Short:
    def estimate(self, rig, spectra):
        return fb.Estimate(jnp.ones(7))


class NotANumber:
    def estimate(self, rig, spectra):
        return fb.Estimate(jnp.full(len(rig.grid), jnp.nan))


class OneEar(Frontal):
    def plan(self, rig, estimate):
        return fb.Plan(jnp.ones((rig.hop + 1, 1, 5)))


class EarlyVariation(Frontal):
    def plan(self, rig, estimate):
        return fb.Plan(jnp.ones((rig.hop + 1, 2, 5)), jax.tree_util.Partial(lambda x: x[:2]))


class Eventful(Frontal):
    """Notices a knock from 0.256 to 0.768 s."""

    def stretches(self, rig, hops, count):
        for stop in range(1, -(-count // 16) + 1):
            events = [fb.Event("knock", 0.256 * (stop - 1), 0.256 * stop)] * (stop in (2, 3))
            yield fb.Stretch(stop, fb.Estimate(), [], [], tuple(events))

    def start_track(self, rig):
        return jnp.zeros((), jnp.int32), fb.Estimate()

    def follow(self, rig, track, estimate, moment):
        return moment.hops_done, estimate, jnp.array(False)

    def heard(self, track):
        return [], []

    def happening(self, track):
        return ["knock"] if 16 <= track < 48 else []


@pytest.fixture
def signals(fovbsm, near):
    soundfile.write("a.wav", near.microphones[:, :16000].T, 16000, "FLOAT")
    return near.microphones[:, :16000]


def own(name):
    return "--method", f"{__name__}:{name}"


def test_the_flags_give_what_the_python_arguments_give(fovbsm, signals, renderer):
    assert fovbsm("render", "a.wav", "b.wav", *own("Frontal"), "--regularisation", 4) == (0, "")
    wanted = fb.Renderer(Frontal(), regularisation=4.0).render(signals)
    np.testing.assert_allclose(soundfile.read("b.wav")[0].T, wanted.binaural, atol=1e-6)
    assert (
        fovbsm("export", "f.wav", *own("Frontal"), "--rate", 16000, "--regularisation", 4)[0] == 0
    )
    taps = soundfile.read("f.wav")[0].T.reshape(5, 2, -1).swapaxes(0, 1)
    np.testing.assert_allclose(taps, fb.fir_taps(wanted.filters[0]), atol=1e-6)
    assert (
        np.abs(taps).max() < np.abs(fb.fir_taps(renderer("bsm").render(signals).filters[0])).max()
    )


@pytest.mark.parametrize("flags", [(), ("--no-near-field",)])
def test_no_near_field_reaches_the_rig(fovbsm, signals, flags, monkeypatch):
    seen = []
    monkeypatch.setattr(Short, "prepare", lambda self, rig: seen.append(rig) or self, False)
    fovbsm("render", "a.wav", "b.wav", *own("Short"), *flags)
    assert [rig.near_field for rig in seen] == [not flags]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("Short", "weights has the shape (7,)"), ("NotANumber", "NaN"), ("OneEar", "(257, 2, 5)")],
)
@pytest.mark.parametrize(
    "command", ["render a.wav b.wav", "render a.wav b.wav --stream", "export b.wav --rate 16000"]
)
def test_a_wrong_shape_or_nan_is_named(fovbsm, signals, tmp_path, command, name, cause):
    code, message = fovbsm(*command.split(), *own(name))
    assert code == 2 and name in message and cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["a.wav"]


def test_a_variation_of_the_wrong_shape_is_named(signals):
    with pytest.raises(fb.InputError, match="variation returned the shape"):
        fb.Renderer(EarlyVariation()).render(signals)


@pytest.mark.parametrize("flags", [(), ("--stream",)])
def test_events_are_joined_and_reported_beside_all_that_version_1_had(
    fovbsm, signals, tmp_path, flags
):
    assert fovbsm("render", "a.wav", "b.wav", "--report", *own("Eventful"), *flags) == (0, "")
    report = json.loads((tmp_path / "b.json").read_text())
    assert report["events"] == [{"kind": "knock", "start_s": 0.256, "end_s": 0.768}]
    for version in (1, 2):
        kept = json.loads((FIXTURES / f"reports/version{version}.json").read_text())
        assert kept.keys() <= report.keys()
        assert kept["segments"][0].keys() == report["segments"][0].keys()
    assert report["version"] == kept["version"]


def test_a_head_tracks_notes_reach_the_user(fovbsm, signals, tmp_path, renderer):
    (tmp_path / "head.csv").write_text("time_s,yaw_deg\n5000,0\n5001,-90\n")
    options = "render", "a.wav", "b.wav", "--method", "bsm", "--head-track", "head.csv"
    assert "its clock starts at 5000" in fovbsm(*options)[1]
    assert fovbsm(*options, "--track-offset", 5000, "--track-flip", "yaw", "--yaw", 10) == (0, "")
    track = fb.HeadTrack(np.array([0.0, 1]), np.array([[10.0, 0, 0], [100, 0, 0]]))
    wanted = renderer("bsm").render(signals, track).binaural
    np.testing.assert_allclose(soundfile.read("b.wav")[0].T, wanted, atol=1e-5)
    with pytest.warns(fb.InputWarning, match="misses the recording"):
        renderer("bsm").render(signals, track._replace(times_s=track.times_s + 5000))


class Stretches(Frontal):
    def __init__(self, *stops):
        self.stops = stops

    def stretches(self, rig, hops, count):
        return (fb.Stretch(stop, fb.Estimate(), [], []) for stop in self.stops)


def test_stretches_must_go_forward_and_reach_the_end(signals, renderer):
    for stops, cause in (
        ((), "ended at chunk 0 of 4"),
        ((1, 2), "ended"),
        ((3, 2, 4), "went back"),
    ):
        with pytest.raises(fb.InputError, match=f"Stretches: `stretches` {cause}"):
            list(fb.prepare_engine(Stretches(*stops)).stretches(None, 63))
    rendering = fb.Renderer(Stretches(2, 2, 99, 100)).render(signals)
    assert [segment.end_s for segment in rendering.segments] == [0.512, 1]
    np.testing.assert_allclose(rendering[0], renderer("bsm").render(signals)[0], atol=1e-5)


def test_a_users_error_on_fewer_microphones_reaches_them_unless_the_method_declines(signals):
    class Buggy:
        def estimate(self, rig, spectra):
            return fb.Estimate(regularisation=([4.0] * rig.array.count)[4])

    class Declining(Buggy):
        def prepare(self, rig):
            if rig.array.count < 5:
                raise fb.InputError("it needs five.")
            return self

    class Marked(Buggy):
        one_array = True

    signals = signals * (np.arange(5) != 2)[:, None]
    with (
        pytest.warns(fb.InputWarning),
        pytest.raises(IndexError, match="one_array = True") as error,
    ):
        fb.Renderer(Buggy()).render(signals)
    assert error.traceback[-1].name == "estimate"
    for method, reason in ((Declining, "it needs five"), (Marked, "only the array")):
        with pytest.warns(fb.InputWarning) as told:
            fb.Renderer(method).render(signals)
        assert re.search(
            f"bsm-tuned stands in for {method.__name__}.*{reason}", str(told[-1].message)
        )


@pytest.mark.parametrize("shape", [(), (1,), (257,), (257, 1), (1, 1), (1, 5), (257, 5)])
def test_a_method_may_give_every_shape_of_regularisation_that_the_solve_takes(renderer, shape):
    engine, estimate = renderer("fov").engine, fb.Estimate(regularisation=np.ones(shape))
    assert jax.eval_shape(engine.plan, engine.rig, estimate).filters.shape == (257, 2, 5)
    with pytest.raises(fb.InputError, match="fov: the estimate's regularisation has the shape"):
        engine.plan(engine.rig, fb.Estimate(regularisation=np.ones((*shape, 2))))


def test_the_users_regularisation_is_a_floor_under_an_estimates_own():
    class Showing(Frontal):
        def plan(self, rig, estimate):
            return fb.Plan(jnp.zeros((257, 2, 5)) + estimate["inner"].regularisation[:, None, None])

    own = np.linspace(1e-5, 8, 257, dtype=np.float32)
    for given, wanted in ((None, own), (4.0, np.maximum(own, 4))):
        engine = fb.prepare_engine(Showing(), regularisation=given)
        filters, _ = engine.plan(engine.rig, {"inner": fb.Estimate(regularisation=own)})
        np.testing.assert_array_equal(filters[:, 0, 0], wanted)


def test_the_manual_names_every_optional_part():
    manual = (FIXTURES.parents[1] / "docs/own-method.md").read_text(encoding="utf-8")
    assert [part for part in OPTIONAL_PARTS if f"`{part}" not in manual] == []
