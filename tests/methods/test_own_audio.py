"""A method that makes its own audio, through `render_hops`."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile

import fovbsm_jax as fb


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Panner:
    """The left ear is the last microphone, by overlap-add. The right ear is the head's yaw."""

    def estimate(self, rig, spectra):
        return fb.Estimate()

    def plan(self, rig, estimate):
        return fb.Plan(jnp.full((rig.hop + 1, 2, rig.array.count), 1 + rig.head_deg[0]))

    def start_output(self, rig, estimate, head_deg):
        return {"tail": jnp.zeros((1, rig.hop)), "each_mic": jnp.zeros(rig.array.count)}

    def render_hops(self, rig, memory, estimate, hops, head_deg):
        rise = jnp.arange(rig.hop)[None] / rig.hop
        tails = jnp.concatenate([memory["tail"], hops[-1, 1:] * (1 - rise)])
        left, right = tails[:-1] + hops[-1, :-1] * rise, head_deg[:, :1] + 0 * rise
        memory = {"tail": tails[-1:], "each_mic": memory["each_mic"] + hops[:, 0, 0]}
        return memory, jnp.stack([left, right])


class Unplanned(Panner):
    def plan(self, rig, estimate):
        raise AssertionError("nobody reads the plan")


class Voiced(Unplanned):
    def with_voice(self, voice, gain):
        return Told((voice, gain))


@dataclasses.dataclass(frozen=True)
class Told(Panner):
    network: tuple


@pytest.fixture(scope="module")
def offline():
    return fb.Renderer(Panner())


@pytest.fixture(scope="module")
def stream():
    return fb.StreamRenderer(Panner())


def streamed(stream, signals, track):
    def blocks(size):
        return (signals[:, k : k + size] for k in range(0, signals.shape[1], size))

    output = stream.render_blocks(blocks, signals.shape[1], track, lambda *_: None, plans=False)
    return np.concatenate(list(output), 1)


def test_a_file_a_stream_and_the_pure_step_give_the_hops_and_the_head_alike(offline, stream, near):
    signals = near.microphones[:, :12800]
    track = fb.HeadTrack(np.array([0, 0.8]), np.array([[0, 0, 0], [50.0, 0, 0]]))
    yaws_deg = np.repeat(np.arange(1.0, 50), 256)  # A degree a hop, and the output is a hop late.
    step = jax.jit(lambda state, inputs: fb.stream_step(stream.engine, state, *inputs))
    inputs = signals.reshape(5, 50, 256).swapaxes(0, 1), np.outer(np.arange(50.0), [1, 0, 0])
    pure = np.concatenate(jax.lax.scan(step, fb.start_stream(stream.engine), inputs)[1][1:], 1)
    for output in (offline.render(signals, track).binaural, streamed(stream, signals, track), pure):
        np.testing.assert_allclose(output[0, :12544], signals[4, :12544], atol=signals.std() / 50)
        np.testing.assert_allclose(output[1, :12544], yaws_deg, atol=1e-4)


def test_the_overlap_survives_a_change_of_microphones(offline, stream, near):
    signals, still = np.tile(near.microphones, 2), fb.HeadTrack(np.zeros(1), np.zeros((1, 3)))
    signals[1, 72000:] = 0
    with pytest.warns(fb.InputWarning, match="microphone 1 is dead"):
        rendering = offline.render(signals)
    assert [bool(filters[..., 1].any()) for filters in rendering.filters] == [True, False]
    for output in (rendering.binaural, streamed(stream, signals, still)):
        np.testing.assert_allclose(output[0], signals[4], atol=signals.std() / 50)
    assert stream.faults


def test_the_plan_gives_the_steady_filters_to_whoever_reads_them(offline, stream, near):
    signals = near.microphones[:, :4000]
    assert np.all(offline.render(signals, (2, 0, 0)).filters[0] == 3)
    stream.reset((2, 0, 0))
    stream.state = stream.state
    stream.process(signals, (4, 0, 0))
    assert np.all(stream.state.plan.filters == 5)
    steady = fb.Renderer(Panner(), steady=True).render(signals).binaural
    np.testing.assert_allclose(steady[1], signals.sum(0), atol=signals.std() / 50)


@pytest.mark.parametrize("flags", [(), ("--stream",)])
def test_the_command_never_asks_for_the_plan(fovbsm, near, tmp_path, flags):
    soundfile.write("a.wav", near.microphones[:, :8000].T, 16000, "FLOAT")
    options = "--method", f"{__name__}:Unplanned", "--report", "--yaw", 7, *flags
    assert fovbsm("render", "a.wav", "b.wav", *options) == (0, "")
    assert np.all(soundfile.read("b.wav")[0][:, 1] == 7)
    assert json.loads((tmp_path / "b.json").read_text())["segments"]


def test_only_the_method_itself_can_treat_the_wearer():
    assert fb.prepare_engine(Voiced()).network == (None, 1)
    assert fb.prepare_engine(Voiced(), voice_gain_db=-20).network == (None, pytest.approx(0.1))
    assert isinstance(fb.prepare_engine(Voiced(), voice="off").estimator, Voiced)
    with pytest.raises(fb.InputError, match=r"Panner makes its own audio.*with_voice"):
        fb.prepare_engine(Panner(), voice="auto")


def test_a_missing_part_or_a_wrong_shape_is_named():
    class Half:
        estimate, render_hops = Panner.estimate, Panner.render_hops

    class OneEar(Panner):
        def render_hops(self, rig, memory, estimate, hops, head_deg):
            return memory, hops[:1, 1:]

    with pytest.raises(fb.InputError, match="Half has `render_hops`, so it needs `start_output`"):
        fb.Renderer(Half())
    with pytest.raises(fb.InputError, match=r"OneEar: `render_hops`.*\(2, 16, 256\)"):
        fb.Renderer(OneEar()).render(np.zeros((5, 100)))


def test_a_model_without_a_method_gives_the_method_of_its_kind():
    assert fb.prepare_engine(model="net").method == "net"
    assert fb.Renderer(model=fb.load_model("net")).engine.method == "net"
