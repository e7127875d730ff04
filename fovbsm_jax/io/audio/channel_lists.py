"""The lists of channels that `--channels` takes."""

import re

from fovbsm_jax.errors import InputError


def parse_channels(text: str, count: int) -> tuple[int, ...]:
    """Channel numbers from a list such as "0,1,2-4" or "6-0", for a recording of `count`."""
    chosen: list[int] = []
    for item in text.split(","):
        if not (match := re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", item)):
            raise InputError(f"--channels {text}: '{item}' is no channel. Write it like 0,1,2-4.")
        first, last = int(match[1]), int(match[2] or match[1])
        if max(first, last) >= count:
            raise InputError(
                f"--channels {text}: there is no channel {max(first, last)}. "
                f"The recording's {count} channels are numbered 0 to {count - 1}."
            )
        step = 1 if last >= first else -1
        chosen += range(first, last + step, step)
    if twice := [channel for channel in chosen if chosen.count(channel) > 1]:
        raise InputError(f"--channels {text}: channel {twice[0]} is listed twice. List it once.")
    return tuple(chosen)
