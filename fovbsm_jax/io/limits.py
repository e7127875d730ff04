"""The largest inputs that are accepted. Readers check them before they read the data."""

from fovbsm_jax.errors import InputError

MAX_CHANNELS = 64
MIN_RATE_HZ = 8_000
MAX_AUDIO_RATE_HZ = 96_000
MAX_RESPONSE_RATE_HZ = 384_000
MIN_DIRECTIONS = 4
MAX_DIRECTIONS = 100_000
MAX_TAPS = 65_536
MAX_RESPONSE_VALUES = 2**26
MAX_DELAY_S = 1.0
MAX_ARRAY_RADIUS_M = 0.5
MAX_TRACK_TIME_S = 1_000_000
MAX_TEXT_BYTES = 2**26
MAX_TRACK_BYTES = 2**29
MAX_GEOMETRY_BYTES = 2**20
MAX_MAT_VARIABLES = 1000
MAX_NESTING = 32
MAX_RATING_CELLS = 10_000_000
MAX_SOFA_BYTES = 2**31


def check_count(origin: object, count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` things called `what` if there are more than `limit`."""
    if count > limit:
        raise InputError(f"{origin}: {count:,} {what}, but the limit is {limit:,}. {remedy}")


def check_rate(origin: object, rate_hz: float, highest_hz: int = MAX_AUDIO_RATE_HZ) -> None:
    """Refuse a sample rate outside the supported range."""
    if not MIN_RATE_HZ <= rate_hz <= highest_hz:
        raise InputError(
            f"{origin}: the sample rate is {rate_hz:.10g} Hz, but it must be from {MIN_RATE_HZ} "
            f"to {highest_hz} Hz. Resample the file, or correct the rate it states."
        )


def check_response_size(origin: object, directions: int, channels: int, taps: int) -> None:
    """Refuse a set of measured responses that is empty or too large."""
    if not directions * channels * taps:
        raise InputError(f"{origin}: there are no responses in it. Export the set again.")
    check_count(origin, directions, MAX_DIRECTIONS, "directions", "Keep a coarser grid.")
    check_count(origin, channels, MAX_CHANNELS, "channels", "Keep fewer microphones.")
    check_count(origin, taps, MAX_TAPS, "taps", "Cut the responses after the direct sound.")
    values = directions * channels * taps
    check_count(origin, values, MAX_RESPONSE_VALUES, "values", "Keep fewer directions or taps.")
