"""`sweep` and `fovbsm sweep`."""

import json

import jax
import numpy as np
import pytest
from fixtures.synthetic import TRIANGLE, synthetic_hrtf

import fovbsm_jax as fb
from fovbsm_jax.cli.main import main


def test_points_match_single_solves_and_nothing_recompiles(
    paper_rig, near_scenes, plain_nmse_db, caplog
):
    scenes = [fb.Dataset(near_scenes)[index].signals[:2] for index in (0, 2)]
    fb.sweep(paper_rig, scenes[:1], beta=0.5)
    with jax.log_compiles():
        axes = {"regularisation": [1e-3, 10], "azimuth_deg": np.arange(-80, 80, 5)}
        result = fb.sweep(paper_rig, scenes, **axes)
    assert "Compiling" not in caplog.text
    solve = jax.jit(fb.solve)

    def expected(weights, regularisation):
        filters = solve(paper_rig.design, weights, regularisation=regularisation)
        return np.mean([plain_nmse_db(*scene, filters) for scene in scenes], 0)

    mask = np.asarray(jax.jit(fb.hard_mask)(fb.FieldOfView(35.0), paper_rig.grid))
    np.testing.assert_allclose(result.nmse_db[1, 23], expected(mask, 10.0), atol=0.01)
    np.testing.assert_allclose(result.bsm_db, expected(np.ones_like(mask), 1e-3), atol=0.01)


def test_a_rig_at_48_khz_is_scored_in_every_bin():
    rig = fb.prepare_rig(TRIANGLE, synthetic_hrtf(), 48000, directions=40)
    noise = np.random.default_rng(0).standard_normal((5, 4000), np.float32)

    @jax.jit
    def expected(rig):
        filters = fb.design_filters(rig, fb.Estimate(fb.hard_mask(fb.FieldOfView(), rig.grid, 0.4)))
        heard = fb.apply_filters(filters, fb.stft(noise[:3], 768))
        return fb.nmse_db(heard, fb.stft(noise[3:], 768), rig.frequencies_hz).mean(1)

    result = fb.sweep(rig, [(noise[:3], noise[3:])], beta=[0.4], chunk=2)
    np.testing.assert_allclose(result.nmse_db[0], expected(rig), atol=0.01)


def test_the_recipe_gives_the_papers_table(near_scenes, tmp_path, capsys):
    arguments = ["sweep", "--data", near_scenes, "--recipe", "sensitivity", "--out", tmp_path]
    assert main([*map(str, arguments), "--least-drr-db", "0"]) == 0
    output = capsys.readouterr()
    record = json.loads((tmp_path / "sweep.json").read_bytes())
    assert record["data"]["indices"] == [0, 2] and "only 2 of the 50" in output.err
    ours = np.subtract(record["nmse_db"][1][0][1], record["bsm_db"])
    line = f"azimuth_aperture_deg 20 {ours[0]:.2f} {ours[1]:.2f} 1.21 0.52"
    assert line in " ".join(output.out.split())
    points = np.loadtxt(tmp_path / "points.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(points[26, [0, 1, 2, 5, 6]], [0.2, 20, 20, *ours])
    assert b"data:image/svg" in (tmp_path / "sweep.html").read_bytes()


def test_a_batch_is_read_only_once_the_next_has_been_started(paper_rig, near_scenes):
    class Logged(list):
        def __iter__(self):
            log.append("start")
            return super().__iter__()

    log, scenes = [], Logged([fb.Dataset(near_scenes)[0]])
    fb.sweep(paper_rig, scenes, beta=np.linspace(0, 1, 64), progress=lambda n, _: log.append(n))
    assert log == ["start", "start", 64, 64]


def test_a_recipe_chooses_the_form_of_magls(near_scenes, tmp_path, capsys, plain_nmse_db):
    arguments = ["sweep", "--data", near_scenes, "--recipe", tmp_path / "a.toml", "--out", tmp_path]
    (tmp_path / "a.toml").write_text('scenes = 1\nbeta = 0.1\nmagls = "paralel"')
    assert main(list(map(str, arguments))) == 2 and "magls" in capsys.readouterr().err
    (tmp_path / "a.toml").write_text('scenes = 1\nbeta = 0.1\nmagls = "parallel"')
    assert main(list(map(str, arguments))) == 0
    record, data = json.loads((tmp_path / "sweep.json").read_bytes()), fb.Dataset(near_scenes)
    rig = fb.prepare_rig(data.array, data.hrtf, magls="parallel")
    filters = jax.jit(fb.solve)(rig.design, jax.jit(fb.hard_mask)(fb.FieldOfView(), rig.grid, 0.1))
    expected = plain_nmse_db(*data[0].signals[:2], filters)
    assert record["magls"] == "parallel"
    np.testing.assert_allclose(record["nmse_db"], [expected], atol=0.005)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"betta": [0.1]}, "Did you mean 'beta'"),
        ({"beta": [0.1, np.nan]}, "from 0 to 1"),
        ({"regularisation": []}, "one or more"),
        ({"beta": 0.1}, r"must be \(5, samples\)"),
    ],
)
def test_mistakes_are_named(paper_rig, settings, message):
    with pytest.raises(fb.InputError, match=message):
        fb.sweep(paper_rig, [(np.zeros((100, 5)), np.zeros((100, 2)))], **settings)
