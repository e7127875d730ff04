"""What the compiler makes of a training step: its operations in sequence and its memory.

    python benchmarks/step_program.py [RECIPE]

The step is compiled from shapes for this machine's backend, and is not run.
"""

import re
import sys
from collections import Counter

import jax
import numpy as np
from markdown_tables import table

import fovbsm_jax as fb
from fovbsm_jax.methods.learning import Batch
from fovbsm_jax.training.recipe import load_training_recipe
from fovbsm_jax.training.step import Setting, Trainer

_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_SCENE_S = 3.0


def operations(program: str) -> Counter:
    """How many operations run outside any loop, and in loops.

    A fusion is one operation. A loop's body and condition count once for each of its turns.
    """
    blocks = re.findall(r"^(ENTRY )?(%\S+) \(.*\{\n((?:  .*\n)*)\}", program, re.MULTILINE)
    bodies = {"entry" if entry else name: body for entry, name, body in blocks}

    def count(name: str) -> Counter:
        found: Counter = Counter()
        for line in bodies[name].splitlines():
            kind = re.search(r" ([a-z][a-z-]*)\(", line)[1]
            if kind == "while":
                turns = int(re.search(r'"known_trip_count":\{"n":"(\d+)"', line)[1])
                parts = re.findall(r"(?:condition|body)=(%[\w.-]+)", line)
                found["in loops"] += turns * sum(count(part).total() for part in parts)
            elif kind == "call":
                found += count(re.search(r"to_apply=(%[\w.-]+)", line)[1])
            elif kind not in _NO_WORK:
                found["outside loops"] += 1
        return found

    return count("entry")


def measure(name: str, magls: str) -> list[str]:
    """The row for one step of a recipe of `net`, on the paper's array and scenes."""
    recipe = load_training_recipe(name)
    trainer = Trainer(recipe, recipe.architecture(5).learning(), 1000)
    array, hrtf = fb.load_array("aria5"), fb.load_hrtf()
    rig = jax.eval_shape(lambda: fb.prepare_rig(array, hrtf, magls=magls))
    samples = round(16000 * (recipe.crop_s or _SCENE_S))
    shapes = (5, samples), (2, samples), (2,), (), ()
    batch = Batch(*(jax.ShapeDtypeStruct((recipe.batch_size, *x), np.float32) for x in shapes))
    state = jax.eval_shape(trainer.initial_state)
    compiled = jax.jit(trainer.step).lower(state, Setting(rig), batch).compile()
    counts, memory = operations(compiled.as_text()), compiled.memory_analysis()
    planned = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    planned += memory.output_size_in_bytes
    return [
        f'`"{magls}"`',
        f"{counts.total():,}",
        f"{counts['in loops']:,}",
        f"{planned / 1e9:.1f} GB",
    ]


def main(name: str = "paper") -> None:
    """Print a table."""
    rows = (measure(name, magls) for magls in ("chain", "parallel"))
    print(table(["`magls`", "Operations in sequence", "Of which in loops", "Memory"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
