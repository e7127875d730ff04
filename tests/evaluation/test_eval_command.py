"""`fovbsm eval`, from a data set to its three files."""

import csv
import json
import shutil

import jax
import numpy as np
import pytest
import scipy.stats

import fovbsm_jax as fb
from fovbsm_jax.cli.main import main
from fovbsm_jax.evaluation.scoring.entries import read_entries, serving
from fovbsm_jax.methods.model import SHIPPED
from fovbsm_jax.simulation.dataset import read_dry

METHODS = "microphones,net,net-fixed-aperture,srp-phat,oracle"


def evaluate(data, out, *options):
    assert main(["eval", "--data", str(data), "--out", str(out), *map(str, options)]) == 0
    with (out / "scenes.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    return rows, json.loads((out / "results.json").read_bytes()), (out / "report.html").read_bytes()


def column(rows, method, name):
    return np.array([float(row[name]) for row in rows if row["method"] == method])


@pytest.fixture(scope="module")
def run(near_scenes, voices, tmp_path_factory):
    options = ("--methods", METHODS, "--cue-azimuths", 2, "--speech", voices)
    return evaluate(near_scenes, tmp_path_factory.mktemp("eval"), *options)


def test_scores_match_scipy_with_the_head_turned(run, near_scenes, plain_nmse_db):
    microphones, ears = fb.Dataset(near_scenes)[1].signals[:2]
    binaural, _, (filters,) = fb.Renderer("bsm").render(microphones, (60, 0, 0))
    expected = plain_nmse_db(microphones, ears, filters), plain_nmse_db(binaural, ears)
    found = [column(run[0], "bsm", f"nmse_{domain}_db")[1] for domain in ("stft", "waveform")]
    np.testing.assert_allclose(found, np.mean(expected, 1), atol=0.01)


def test_gains_and_intervals_match_a_paired_t_test(run):
    rows, results, _ = run
    bsm, oracle = (column(rows, name, "nmse_waveform_db") for name in ("bsm", "oracle"))
    summary = results["methods"]["oracle"]
    gain, half = (summary["groups"]["all"]["waveform"][key] for key in ("gain_db", "ci95_db"))
    interval = scipy.stats.ttest_rel(bsm, oracle).confidence_interval()
    np.testing.assert_allclose([gain - half, gain + half], interval)
    assert summary["worst_scene"]["scene"] == np.argmin(bsm - oracle)
    assert summary["groups"]["yaw 60°"]["waveform"]["nmse_db"] == pytest.approx(oracle[1])
    assert [summary["groups"][name]["scenes"] for name in ("< 1 m", "≥ 1 m")] == [3, 0]


def test_steered_baselines_find_the_talker_and_beat_bsm(run):
    rows = run[0]
    assert column(rows, "oracle", "direction_error_deg").max() < 0.01
    assert column(rows, "oracle", "gain_waveform_db").min() > 2
    assert 0 < column(rows, "srp-phat", "direction_error_deg").max() < 20
    assert column(rows, "srp-phat", "gain_waveform_db").min() > 0


def test_the_fixed_aperture_keeps_the_networks_centre(run):
    free, fixed = (column(run[0], x, "direction_error_deg") for x in ("net", "net-fixed-aperture"))
    np.testing.assert_allclose(fixed, free, atol=0.02)
    assert set(column(run[0], "net-fixed-aperture", "azimuth_aperture_deg")) == {36}
    assert set(column(run[0], "net-fixed-aperture", "elevation_aperture_deg")) == {80}


def test_the_oracle_keeps_the_cues_of_the_wave_that_it_was_told_of(run):
    cues = run[1]["cue_sweep"]["methods"]
    plane, spherical = (cues["oracle"][wave]["icld_db"]["mean"] for wave in ("plane", "spherical"))
    assert spherical < 1.5 < plane < cues["bsm"]["plane"]["icld_db"]["mean"]


def test_the_page_stands_alone_and_keeps_names_as_text(run):
    page = run[2].decode()
    assert "near &lt;b&gt;&amp;" in page and "<b>" not in page
    assert page.count("src=") == page.count('src="data:') == 2 + 3 * 7
    assert "(-5.0)" in page and "(43.2)" in page and "for other scenes" in page


def test_the_page_leads_with_the_best_marked_and_plays_the_worst_scene(run):
    rows, results, page = run[0], run[1], run[2].decode()
    first = page[: page.index("<img")]
    blind = {
        name: x for name, x in results["methods"].items() if name not in ("oracle", "srp-phat")
    }
    best = min(method["groups"]["all"]["waveform"]["nmse_db"] for method in blind.values())
    assert first.count("<table") == 1 and f'class="best">{best:.2f}<' in first
    assert "talkers 1" not in page and "yaw 60°" in page and "_db" not in first
    worst = np.argmin(column(rows, "net-fixed-aperture", "gain_waveform_db"))
    assert f"The worst for net-fixed-aperture against bsm: scene {worst}," in page


def test_timbre_is_that_of_the_public_measures_and_of_the_nearest_microphones(run, near_scenes):
    microphones, ears = fb.Dataset(near_scenes)[0].signals[:2]
    expected = float(fb.colouration_db(fb.Renderer("bsm").render(microphones).binaural, ears))
    assert column(run[0], "bsm", "colouration_db")[0] == pytest.approx(expected, abs=0.01)
    # On the left, the lens and the temple are equally far from the ear.
    pairs = [float(fb.colouration_db(microphones[[left, 0]], ears)) for left in (2, 3)]
    assert np.abs(column(run[0], "microphones", "colouration_db")[0] - pairs).min() < 0.02
    stft_db, waveform_db = (
        column(run[0], "microphones", f"nmse_{x}_db") for x in ("stft", "waveform")
    )
    # They differ because a delay is not quite a phase in a windowed frame.
    np.testing.assert_allclose(stft_db, waveform_db, atol=0.25)


def test_the_direct_sound_is_scored_against_the_dry_talker(run, near_scenes):
    microphones, ears = fb.Dataset(near_scenes)[0].signals[:2]
    output, (dry,) = (
        fb.Renderer("bsm").render(microphones).binaural,
        read_dry(near_scenes, "test", 0),
    )
    for name, expected in jax.jit(fb.direct_errors)(output, ears, dry).items():
        assert column(run[0], "bsm", name)[0] == pytest.approx(float(expected), abs=0.01)
        assert column(run[0], "oracle", name).mean() < column(run[0], "bsm", name).mean()
    assert b"Direct ILD" in run[2]


def test_scores_do_not_depend_on_the_level(run, near_scenes, tmp_path):
    options = ("--methods", "srp-phat", "--scenes", 1, "--cue-azimuths", 0, "--gain-db", -50)
    rows, results, _ = evaluate(near_scenes, tmp_path, *options)
    quiet, loud = (column(x, "srp-phat", "nmse_waveform_db") for x in (rows, run[0]))
    np.testing.assert_allclose(quiet, loud[:1], atol=0.01)
    assert results["cue_sweep"] is None


def test_without_talkers_the_baselines_are_bsm(make_scenes, tmp_path):
    data = make_scenes("diffuse", test=1, talkers=(0, 0), diffuse_snr_db=(0.0, 0.0))
    rows, _, _ = evaluate(data, tmp_path, "--methods", "srp-phat", "oracle", "--cue-azimuths", 0)
    assert [abs(float(row["gain_waveform_db"])) < 0.01 for row in rows] == [True] * 3


def test_the_oracle_follows_a_walking_talker(make_scenes, tmp_path):
    data = make_scenes("walk", test=1, motion="walk", distance_m=(0.4, 0.6))
    _, results, page = evaluate(data, tmp_path, "--methods", "oracle", "--cue-azimuths", 0)
    oracle = results["methods"]["oracle"]
    assert oracle["statistics"]["tracking_error_deg"]["mean"] < 1
    assert oracle["groups"]["all"]["stft"]["gain_db"] > 2
    assert "direct_ild_error_db" not in oracle["statistics"]
    assert b"Following the talkers" in page


def test_a_net_for_another_array_is_refused_or_left_out(paper_rig, tmp_path, monkeypatch):
    shutil.copytree(SHIPPED["net"], tmp_path / "net")
    header = json.loads((tmp_path / "net/model.json").read_bytes())
    header["array_signature"] = [x + 1 for x in header["array_signature"]]
    (tmp_path / "net/model.json").write_text(json.dumps(header))
    monkeypatch.setattr("fovbsm_jax.methods.model.SHIPPED", {"net": tmp_path / "net"})
    entries, notes = serving(read_entries(None, ["net"]), [paper_rig.array])
    assert "net" not in [entry.label for entry in entries] and "another array" in notes[0]
    with pytest.raises(fb.InputError, match="another array"):
        serving(read_entries(["net"], ()), [paper_rig.array])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--methods fokus", "Did you mean 'focus'"),
        ("--methods fov --model net", "no chosen method uses a net model"),
        ("--split train", "no train scenes"),
        ("--scenes 0", "--scenes 0"),
        ("--gain-db nan", "--gain-db nan"),
        ("--aperture 0 80", "--aperture"),
    ],
)
def test_mistakes_get_a_message_and_no_files(near_scenes, tmp_path, capsys, options, message):
    arguments = ["eval", "--data", str(near_scenes), "--out", str(tmp_path / "out")]
    assert main(arguments + options.split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
