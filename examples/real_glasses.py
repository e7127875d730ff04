"""Render speech as real glasses heard it in a real room, and score the direct sound's cues.

    python examples/real_glasses.py FOLDER OUT [SPEECH]

FOLDER holds the MAT files of GlassesRoomID (Deppisch, Meyer-Kahlen and Amengual Garí 2024,
CC BY-NC 4.0). OUT gets the array as SOFA, each loudspeaker's recording, and its renderings.
The direct sound is the anechoic response; for the `room_` errors it is cut from the room's.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.signal
import soundfile
from glasses_to_sofa import convert

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.simulation.sources import read_speech

RATE_HZ = 48000
AZIMUTHS_DEG = {"left": -30.0, "center": 0.0, "right": 30.0}  # On the responses' own grid.


def direct_sound(room: np.ndarray) -> np.ndarray:
    """The 3.3 ms around the room responses' peak, as (bin, microphone, 1)."""
    peak = np.abs(room).sum(0).argmax()
    gated = room[:, peak - 40 : peak + 120] * scipy.signal.windows.tukey(160, 0.3)
    return np.fft.rfft(gated, 1536).T[..., None]


def score(folder: Path, out: Path, speech: Path) -> dict[tuple[str, str], dict[str, float]]:
    """The cue errors, and for `focus` the angle to the loudspeaker, by loudspeaker and method."""
    convert(folder / "glasses_on_HATS_ATFs_hor.mat", out / "glasses.sofa")
    array, hrtf = fb.load_array(out / "glasses.sofa"), fb.load_hrtf()
    frequencies_hz, voice = (
        fb.bin_frequencies(RATE_HZ),
        read_speech(speech, 3 * RATE_HZ, RATE_HZ, 0),
    )
    renderers = {method: fb.Renderer(method, array, hrtf, RATE_HZ) for method in ("bsm", "focus")}
    scores = {}
    for name, azimuth_deg in AZIMUTHS_DEG.items():
        room = scipy.io.loadmat(folder / f"meetingRoom_{name}Lsp.mat")["roomIRs"].T
        recording = scipy.signal.fftconvolve(room, voice[None], axes=1)[:, : len(voice)]
        recording *= 0.1 / np.abs(recording).max()
        soundfile.write(out / f"{name}.wav", recording.T, RATE_HZ, "FLOAT")
        direction = fb.unit_vector(azimuth_deg, 0.0)[None]
        steering, ears = (
            array.steering(frequencies_hz, direction),
            hrtf.at(frequencies_hz, direction),
        )
        for method, renderer in renderers.items():
            binaural, segments, filters = renderer.render(recording)
            soundfile.write(out / f"{name}-{method}.wav", binaural.T, RATE_HZ, "FLOAT")
            longest = int(np.argmax([segment.end_s - segment.start_s for segment in segments]))
            scores[name, method] = {}
            for prefix, wave in {"": steering, "room_": direct_sound(room)}.items():
                reproduced = fb.reproduced_hrtf(filters[longest], wave)
                errors = fb.cue_errors(reproduced[..., 0], ears[..., 0], frequencies_hz)
                scores[name, method] |= {
                    prefix + cue: float(errors[cue]) for cue in ("icld_db", "ipd_deg")
                }
            for source in segments[longest].sources[:1]:
                found = fb.unit_vector(source["azimuth_deg"], source["elevation_deg"])
                scores[name, method]["off_deg"] = float(
                    np.degrees(np.arccos(min(found @ direction[0], 1)))
                )
    return scores


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    speech = Path(sys.argv[3]) if len(sys.argv) > 3 else default_speech_path()
    for case, row in score(Path(sys.argv[1]), Path(sys.argv[2]), speech).items():
        print(*case, *(f"{key} {value:.2f}" for key, value in row.items()), sep="\t")
