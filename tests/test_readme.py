import re
from pathlib import Path


def test_the_first_example_runs_and_its_gradient_points_to_the_talker():
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], names)
    from_the_right, from_the_left = names["slopes"]
    assert from_the_right < 0 < from_the_left
