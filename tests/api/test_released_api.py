"""Whatever could be written against a release still means the same."""

import json
from pathlib import Path

import listing
import pytest

REQUIRED = "<required>"
# These are now unset by default. In a command line of 0.1.0, that means what it did.
NOW_UNSET = {
    "eval --cue-azimuths": None,
    "simulate --array": None,
    "simulate --hrtf": [],
    "train --recipe": None,
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=["0.1.0", "0.2.0"])
def released(request):
    path = Path(__file__).with_name(f"released_{request.param}.json")
    return json.loads(path.read_text(encoding="utf-8"))


def broken_calls(old, new):
    """How a call that fitted the arguments `old` can fail, or mean something else, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} has become {new_kind}"
        elif kind in POSITIONAL and new_place != place:
            yield f"{name} has moved from place {place} to {new_place}"
        if isinstance(default, dict) and isinstance(new_default, dict):  # It may have new fields.
            new_default = {field: new_default.get(field) for field in default}
        if name == "method" and new_default is None:
            continue  # The model's kind, or else the default method, which may improve.
        if default not in (REQUIRED, new_default):
            yield f"{name} has the default {new_default!r}, not {default!r}"
    for name, (_, kind, default) in now.items():
        if default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and has no default"


def test_the_comparison_notices_each_kind_of_break():
    def changes(function):
        return list(broken_calls(listing.arguments(lambda a, b=1: 0), listing.arguments(function)))

    assert not changes(lambda a=0, b=1, c=2, *, d=3: 0)
    assert changes(lambda a: 0) == ["b is gone"]
    assert changes(lambda a, *, b=1: 0) == ["b has become KEYWORD_ONLY"]
    assert changes(lambda a, c=0, b=1: 0) == ["b has moved from place 1 to 2"]
    assert changes(lambda a, b=2: 0) == ["b has the default 2, not 1"]
    assert changes(lambda a, b=1, *, c: 0) == ["c is new and has no default"]


def test_every_released_name_member_and_argument_is_kept(released):
    now = listing.public_names()
    problems = [f"{name} is gone" for name in released["names"] if name not in now]
    for name, old in released["names"].items():
        if name in now and old is not None:
            problems += [f"{name}: {problem}" for problem in broken_calls(old, now[name] or [])]
    assert not problems, "\n".join(problems)


def command_of(flag):
    return flag.rpartition(" ")[0]


def test_every_released_flag_is_kept_with_its_default(released):
    now, commands = listing.flags(), set(map(command_of, released["flags"]))
    problems = [f"{flag} is gone" for flag in released["flags"] if flag not in now]
    for flag, default in now.items():
        old = (released["flags"] | NOW_UNSET).get(flag)
        if flag not in released["flags"]:
            if default == REQUIRED and command_of(flag) in commands:
                problems.append(f"{flag} is new and has no default")
        elif old not in (REQUIRED, default):
            problems.append(f"{flag} has the default {default!r}, not {old!r}")
    assert not problems, "\n".join(problems)
