"""One array, as each program saves its positions."""

import io
import json

import numpy as np
import scipy.io

POSITIONS = np.array(
    [[0.02, 0.078, 0.03], [0.09, 0.065, 0.035], [0.09, -0.065, 0.035], [-0.02, -0.078, 0.03]]
)
ROWS = POSITIONS.tolist()


def saved(save, *values, **options):
    buffer = io.BytesIO()
    save(buffer, *values, **options)
    return buffer.getvalue()


def npy(matrix):
    return saved(np.save, matrix)


def mat(compress=False, **variables):
    """Without the date in the header, so that the bytes are the same in every run."""
    data = saved(scipy.io.savemat, variables, do_compression=compress)
    return b"MATLAB 5.0 MAT-file".ljust(116) + data[116:]


def acoular(rows=ROWS):
    points = "".join(f'<pos Name="Point 1" x="\t{x}" y=" {y}" z="{z}"/>\n' for x, y, z in rows)
    return f'<?xml version="1.0" encoding="utf-8"?>\n<MicArray name="a">\n{points}</MicArray>'


def odas(channels=4, mapped="1, 2, 3, 4"):
    mics = ",\n".join(
        f"# A microphone\n{{ mu = ( {x:+}, {y:+}, {z:+} ); direction = ( 0, 0, 1 ); }}"
        for x, y, z in ROWS
    )
    return (
        f'version = "2.1";\nraw: {{ nChannels = {channels}; interface: {{ path = "a#{{.raw" }} }}\n'
        f"mapping: {{ map: ({mapped}); }}\n/* mics = ( {{ mu = (1, 1, 1); }} ); */\n"
        f"general:\n{{ epsilon = 1E-20; speedofsound: {{ mu = 343.0; }};\nmics = (\n{mics}\n); }};"
        "\nsst: { target: (); dds: { }; }"
    )


_SAMPLES = {
    "commas.csv": saved(np.savetxt, POSITIONS, delimiter=","),
    "commas and spaces.csv": saved(np.savetxt, POSITIONS, fmt="%g", delimiter=", "),
    "spaces.txt": saved(np.savetxt, POSITIONS, fmt="%9.4f", header="my array"),
    "decimal commas.csv": saved(np.savetxt, POSITIONS, fmt="%g", delimiter=";").replace(b".", b","),
    "rows.npy": npy(POSITIONS),
    "columns.npy": npy(POSITIONS.T.astype(">f4")),
    "rows.mat": mat(mics=POSITIONS, fs=48000, name="a", more={"a": np.eye(3)}),
    "columns.mat": mat(True, ir=np.zeros((9000, 4)), micPositions=POSITIONS.T.astype("f4")),
    "rows.json": json.dumps(ROWS),
    "columns.json": json.dumps(POSITIONS.T.tolist()),
    "objects.json": json.dumps(
        [{"name": "a", "Z": z, "y_cm": 100 * y, "x": x} for x, y, z in ROWS]
    ),
    "wrapped.json": json.dumps({"unit": "mm", "mics": (1000 * POSITIONS).tolist()}),
    "acoular.xml": acoular(),
    "odas.cfg": odas(),
}
SAMPLES = {name: s.encode() if isinstance(s, str) else s for name, s in _SAMPLES.items()}
