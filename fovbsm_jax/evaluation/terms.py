"""What the pages call each measure and setting, and what it means."""

from collections.abc import Callable
from typing import NamedTuple


class Term(NamedTuple):
    """A measure as a table's column."""

    title: str
    meaning: str
    decimals: int = 1
    rank: Callable[[float], float] = float
    """The lowest rank is the best."""


def _negated(value: float) -> float:
    return -value


NMSE = Term(
    "NMSE, dB",
    "The error's power over the reference's, averaged over frequency and both ears. It counts "
    "phase below 1.5 kHz and magnitude alone above. Silence scores 0 dB, so it rewards an output "
    "that is too quiet; the measures of timbre do not.",
    2,
)
AGAINST = (
    "The method's NMSE less that baseline's on the same scene, with the 95 % confidence interval "
    "of the mean. Below zero, the method is the better one."
)
TERMS = {
    "colouration_db": Term(
        "Colouration, dB",
        "The RMS error of level, over both ears and the third-octave bands from 157 Hz to 6.3 kHz.",
        2,
    ),
    "treble_db": Term(
        "Treble, dB",
        "The mean error of level in those bands above 2 kHz. Negative is dull, and zero is best.",
        2,
        abs,
    ),
    "band_ild_error_db": Term(
        "Band ILD, dB", "The error of the level difference between the ears, in those bands.", 2
    ),
    "coherence_error": Term(
        "Coherence error",
        "How far off the ears' coherence is in those bands. It sets how wide a room sounds.",
        3,
    ),
    "direct_colouration_db": Term(
        "Direct colouration, dB",
        "The colouration from 500 Hz to 6.3 kHz of a source's first arrival, by which a listener "
        "localises. It is cut from the response to the dry source, up to 3 ms after its onset.",
        2,
    ),
    "direct_ild_error_db": Term(
        "Direct ILD, dB", "The error of that arrival's level difference between the ears.", 2
    ),
    "direct_ipd_error_deg": Term(
        "Direct IPD, °", "The error of its phase difference, from 300 Hz to 1.5 kHz."
    ),
    "nmse_high_db": Term("NMSE 8–16 kHz, dB", "The NMSE of the octave above the others' band.", 2),
    "bamq": Term(
        "BAM-Q",
        "An auditory model's prediction of binaural quality, and no listener's rating. Unlike the "
        "errors, it is higher when better, up to 100.",
        0,
        _negated,
    ),
    "gpsmq": Term(
        "GPSMq",
        "An auditory model's prediction of monaural quality. It too is higher when better.",
        0,
        _negated,
    ),
    "pesq": Term(
        "PESQ",
        "Wide-band PESQ: predicted speech quality from 1 to 4.6, as the mean of the two ears. It "
        "does not hear space.",
        2,
        _negated,
    ),
    "zimtohrli": Term(
        "Zimtohrli",
        "An auditory model's predicted opinion score from 1 to 5, as the mean of the two ears. It "
        "does not hear space either.",
        2,
        _negated,
    ),
    "nmse_low_db": Term("NMSE below 1.5 kHz, dB", "The NMSE of the band where phase counts.", 2),
    "itd_error_us": Term(
        "ITD, µs", "The error of the time difference between the ears, below 1.5 kHz.", 0
    ),
    "ild_error_db": Term(
        "ILD, dB", "The error of their level difference in auditory bands from 1.5 to 8 kHz.", 2
    ),
    "high_colouration_db": Term("Colouration 8–16 kHz, dB", "The same in that octave.", 2),
    "high_level_db": Term("Level 8–16 kHz, dB", "The mean error of level there.", 2, abs),
    "direction_error_deg": Term(
        "Direction, °", "The angle between a reported source and its talker."
    ),
    "tracking_error_deg": Term(
        "Tracking, °", "The same for the strongest source and talkers who move, over time."
    ),
}
LEADING = tuple(TERMS)[: list(TERMS).index("nmse_low_db")]
"""The measures of the first table."""

STATISTIC_NAMES = {
    "azimuth_error_deg": "Azimuth error, °",
    "elevation_error_deg": "Elevation error, °",
    "azimuth_aperture_deg": "Half-width in azimuth, °",
    "elevation_aperture_deg": "Half-width in elevation, °",
}
SETTING_NAMES = {
    "beta": "Weight outside, β",
    "regularisation": "Regularisation, λ",
    "azimuth_deg": "Azimuth of the centre, °",
    "elevation_deg": "Elevation of the centre, °",
    "azimuth_aperture_deg": STATISTIC_NAMES["azimuth_aperture_deg"],
    "elevation_aperture_deg": STATISTIC_NAMES["elevation_aperture_deg"],
}
