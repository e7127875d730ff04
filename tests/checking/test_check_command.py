import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from fixtures.synthetic import TINY_RECIPE

from fovbsm_jax import checking
from fovbsm_jax.cli.main import main

# Rounding clears JAX's caches, which other tests want, and a second device needs a new process.
_ON_TWO_DEVICES = """
import contextlib, functools, io, json, sys
from fovbsm_jax import checking
from fovbsm_jax.cli.main import main

everything = checking.probes("bsm-tuned")
checking.train_briefly = functools.cache(checking.train_briefly)
kept, reference = {}, checking.reference
checking.reference = lambda x: kept.get(x.name) or kept.setdefault(x.name, reference(x))

def report(names, *flags):
    checking.probes = lambda _: [x for x in everything if x.name.split()[-1] in names]
    with contextlib.redirect_stdout(io.StringIO()) as text:
        return main(["check", "--method", "bsm", "--recipe", sys.argv[1], *flags]), text.getvalue()

plain = report(["parallel", "convolve", "stream"])
reports = plain, report(["parallel"], "--round-products", "tensorfloat32")
print(json.dumps(reports))
"""
HEALTHY = checking.Training(checking.STEPS, True, True, 0.1, 0.01)


@pytest.fixture(scope="module")
def reports():
    settings = {"JAX_NUM_CPU_DEVICES": "2"}
    words = [sys.executable, "-c", _ON_TWO_DEVICES, TINY_RECIPE]
    return json.loads(subprocess.check_output(words, env=os.environ | settings, timeout=1800))


def test_two_cpu_devices_pass_and_the_report_has_what_a_bug_report_needs(reports):
    code, text = reports[0]
    assert code == 0 and text.endswith("All checks passed.\n"), text
    assert f"jax {jax.__version__}" in text and "Devices: 2 × cpu" in text
    errors_db = [float(x) for x in re.findall(r"ok .* (-\d+\.\d) dB", text)]
    assert len(errors_db) == 5 and min(errors_db) > -150  # Or the reference would be float32 too.
    for pattern in ("a batch of 8", r"step: \d+ ms", r"input: [\d.]+%", r"[\d.]+ GB on the host"):
        assert re.search(pattern, text)


def test_it_fails_when_the_products_are_rounded_as_on_a_gpu(reports):
    code, text = reports[1]
    assert code == 1 and text.endswith("\n2 FAILED\n"), text
    assert re.findall(r"FAIL +solve, parallel: (\w+)", text) == ["responses", "sharded"]


def test_the_probe_of_beam_gives_audio_and_a_gradient_in_the_weights():
    (probe,) = (x for x in checking.probes("bsm") if x.name == "render_beam")
    shapes = jax.eval_shape(probe.run)
    assert shapes.keys() == probe.limits_db.keys() and shapes["audio"].shape == (2, 16000)
    assert len(jax.tree.leaves(shapes["gradient"])) > 20


def test_the_error_is_relative_and_over_all_parts():
    expected = {"a": np.array([3.0]), "b": np.array([[4j]])}
    assert checking.error_db(expected | {"a": np.array([3.05])}, expected) == pytest.approx(-40)


def test_a_nan_or_a_crash_fails_and_the_other_checks_go_on(monkeypatch, capsys):
    runs = {
        "nan": lambda: {"x": np.array([1 if jax.config.jax_enable_x64 else np.nan])},
        "crash": lambda: 1 / 0,
        "exact": lambda: {"x": np.ones(1)},
    }
    probes = [checking.Probe(name, run, {"x": -60}) for name, run in runs.items()]
    monkeypatch.setattr(checking, "probes", lambda _: probes)
    monkeypatch.setattr(checking, "train_briefly", lambda *_: HEALTHY)
    assert main(["check", "--method", "bsm"]) == 1
    text = capsys.readouterr().out
    assert re.findall(r"(ok|FAIL) +(nan|crash|exact)", text) == [
        ("FAIL", "nan"),
        ("FAIL", "crash"),
        ("ok", "exact"),
    ]
    assert "ZeroDivisionError" in text and text.endswith("\n2 FAILED\n")


@pytest.mark.parametrize(
    "fault", [{"finite_steps": 11}, {"weights_moved": False}, {"copies_agree": False}]
)
def test_each_fault_of_training_fails(fault, monkeypatch):
    monkeypatch.setattr(checking, "probes", lambda _: [])
    monkeypatch.setattr(checking, "train_briefly", lambda *_: HEALTHY._replace(**fault))
    assert main(["check", "--method", "bsm"]) == 1


@pytest.mark.parametrize("words", ["--batch-size 0", "--method none", "--method bsm --recipe none"])
def test_a_mistake_is_refused_before_the_report(words, capsys):
    assert main(["check", *words.split()]) == 2
    assert not capsys.readouterr().out
