"""What a faulty microphone does to its signal."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.description import Fault
from fovbsm_jax.simulation.noise import draw_gusts, wind_noise


def add_faults(
    microphones: Float[np.ndarray, "mic sample"],
    faults: Sequence[Fault],
    level: float,
    rate_hz: int,
    random: np.random.Generator,
) -> None:
    """Spoil `microphones` in place. Hiss and wind are relative to the RMS `level`."""
    if not faults:
        return
    count, length = microphones.shape
    # Microphones share the gusts, but not the turbulence.
    gusts = draw_gusts(length, rate_hz, random)
    # Nothing comes out of a dead microphone, whatever else is wrong with it.
    for fault in sorted(faults, key=lambda fault: fault.kind == "dead"):
        if fault.microphone >= count:
            raise InputError(f"faults: {fault} names no microphone of 0 to {count - 1}")
        start, gain = round(fault.start_s * rate_hz), 10 ** (fault.level_db / 20)
        spoiled = microphones[fault.microphone, start:]
        if fault.kind == "hiss":
            spoiled += level * gain * random.normal(size=len(spoiled))
        elif fault.kind == "wind":
            spoiled += level * gain * wind_noise(gusts, rate_hz, random)[start:]
        else:
            spoiled *= {"dead": 0, "inverted": -1, "gain": gain}[fault.kind]
