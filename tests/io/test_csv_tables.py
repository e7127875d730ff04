"""Tables and head tracks as people and spreadsheets save them."""

import numpy as np
import pytest

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.tables import read_table, write_csv
from fovbsm_jax.rendering.head import load_head_track

CLEAN = "time_s,yaw_deg\n0,-1.5\n0.25,40\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": CLEAN.encode("utf-16-be"),
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": b"time_s;yaw_deg\r\n0;-1,5\r\n0,250;40\r\n",
    "quoted decimal commas": b'time,yaw\n0,"-1,5"\n"0,25",40',
    "sep line": b"sep=:\ntime:yaw\n0:-1.5\n0.25:40",
    "title and blank rows": b"Take 3, Monday;;\n;;\n;time;yaw;;\n\n;0;-1.5;;\n;;\n;0.25;40\n",
    "typed": " Yaw (°) , Note, TIME [ms]\n−1.5, a, 0\n+40, , 250".encode(),
    "radians": f"time,yaw_rad\n0,{np.radians(-1.5)}\n0.25,{np.radians(40)}".encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_way_of_saving_gives_the_same_track(tmp_path, form):
    (tmp_path / "a.csv").write_bytes(SAVED[form])
    times_s, angles_deg = load_head_track(tmp_path / "a.csv")
    np.testing.assert_allclose(times_s, [0, 0.25])
    np.testing.assert_allclose(angles_deg, [[-1.5, 0, 0], [40, 0, 0]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,10\n1,20", "header row such as: time_s,yaw_deg"),
        ("time,yaw", "no rows"),
        ("time,yaw,ptich\n0,0,0", "unknown column 'ptich'. Did you mean 'pitch'"),
        ("time,yaw,Yaw_deg\n0,0,0", "two columns give yaw_deg"),
        ("Title\n\ntime,yaw\n\n0,nan", "line 5: yaw is 'nan'"),
        ("time,yaw\n#DIV/0!,0\n1,0", "line 2: time is '#DIV/0!'"),
        ("name,time,yaw\na,0,1\nTotal,0,1", "line 3: .*totals"),
        ("time,yaw\n0,1e999", "not a number"),
        ("time,yaw,roll\n0,1", "roll is empty"),
        ("time,yaw\n0,5,10,5", "4 cells under 2 headings.*semicolons"),
        ('time,yaw\n"1,250",0', "could be 1.25 or 1250"),
        ("time;yaw\n1.250;0,5", "could be 1.25 or 1250"),
        ("time,yaw\n1,0\n0.5,0", "line 3: the time goes back"),
        ("time_s,yaw\n0,0\n1766212673,0", "limit is 1,000,000 s"),
        ("PK\x03\x04", "workbook"),
        ("\x00\x01\x02 binary data", "not a text file"),
    ],
)
def test_a_doubtful_track_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"a\.csv.*{cause}"):
        load_head_track(tmp_path / "a.csv")


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.csv").write_bytes("name\nZoë".encode("cp1252"))
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read_table(tmp_path / "a.csv", ["name"]).rows[0]["name"] == "Zoë"


def test_formulas_stay_text_and_come_back_unchanged(tmp_path):
    names = ["=1+1", "'=1", "@a", "-b", "+c", "\t=d", "'plain", "#1", 'a,"b"\nc', "Zoë", "-3.5"]
    write_csv(tmp_path / "a.csv", ["name", "score"], [(name, -2.5) for name in names])
    lines = (tmp_path / "a.csv").read_text("utf-8-sig").splitlines()
    assert (lines[1], lines[-1]) == ("'=1+1,-2.5", "-3.5,-2.5")
    table = read_table(tmp_path / "a.csv", ["name", "score"])
    assert [row["name"] for row in table] == names
    assert set(table.numbers("score")) == {-2.5}
