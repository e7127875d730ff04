"""The example arrays that ship in the package. A checkout has copies to edit in data/arrays/."""

from pathlib import Path

_FOLDER = Path(__file__).with_name("arrays")
EXAMPLE_ARRAYS = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}
