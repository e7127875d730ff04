"""The table of `docs/benchmarks.md`: which figure of `run.py --json` each row shows."""

import re
from pathlib import Path

RATIOS = {
    "numpy_speedup": (32, "design.numpy_ms", "design.batch_ms"),
    "numpy_speedup_single": (1, "design.numpy_ms", "design.single_ms"),
    "design_speedup": (32, "design.pyshroom_ms", "design.batch_ms"),
    "gradient_cost": (1, "design.gradient_ms", "design.batch_ms"),
    "parallel_speedup": (1, "design.batch_ms", "parallel.batch_ms"),
    "parallel_gradient_speedup": (1, "design.gradient_ms", "parallel.gradient_ms"),
    "parallel_numpy_speedup": (32, "parallel.numpy_ms", "parallel.batch_ms"),
    "simulation_speedup": (1, "simulation.pyroomacoustics_ms", "simulation.ms"),
    "simulation_cpu_speedup": (1, "simulation.pyroomacoustics_cpu_ms", "simulation.cpu_ms"),
    "training_samples_per_s": (32 * 1000, None, "training.step_ms"),
    "times_real_time": (600, None, "commands.render_600s.seconds"),
}
"""Each is a factor, times the first figure if there is one, over the second. Batches hold 32."""

ROWS = {
    "Filter design": [
        ("One design in plain NumPy", "design.numpy_ms", "{:.1f} ms"),
        ("One design in pyshroom", "design.pyshroom_ms", "{:.0f} ms"),
        ("One design", "design.single_ms", "{:.2f} ms"),
        ("A batch of 32", "design.batch_ms", "{:.1f} ms"),
        ("The batch with its gradient", "design.gradient_ms", "{:.1f} ms"),
        ("Speed over plain NumPy, for one design", "numpy_speedup_single", "{:.0f}×"),
        ("Speed over plain NumPy, in the batch", "numpy_speedup", "{:.0f}×"),
        ("Speed over pyshroom, in the batch", "design_speedup", "{:.0f}×"),
        ("The batch with its gradient, over the batch alone", "gradient_cost", "{:.1f}×"),
        ("Compiling the batch", "design.compile_s", "{:.1f} s"),
        ("Relative error against float64, in the worst bin", "design.error", "{:.0e}"),
        ("The batch's share of the matmul rate", "design_share_of_matmul_rate", "{:.0%}"),
        ("Memory for the batch", "design_scaling.base.memory_mb", "{:.0f} MB"),
        ("Ten times the batch: time", "design_scaling.batch_x10.times_base", "{:.1f}×"),
        ("Ten times the batch: memory", "design_scaling.batch_x10.memory_mb", "{:.0f} MB"),
        ("Ten times the grid: time", "design_scaling.directions_x10.times_base", "{:.1f}×"),
        ("Ten times the grid: memory", "design_scaling.directions_x10.memory_mb", "{:.0f} MB"),
    ],
    "Parallel MagLS": [
        ("One design in NumPy, all bins at once", "parallel.numpy_ms", "{:.1f} ms"),
        ("One parallel design", "parallel.single_ms", "{:.2f} ms"),
        ("A parallel batch of 32", "parallel.batch_ms", "{:.2f} ms"),
        ("That batch with its gradient", "parallel.gradient_ms", "{:.1f} ms"),
        ("Speed over that NumPy, in the batch", "parallel_numpy_speedup", "{:.0f}×"),
        ("Speed over the chain's batch", "parallel_speedup", "{:.1f}×"),
        ("The same with the gradient", "parallel_gradient_speedup", "{:.1f}×"),
        ("Its relative error against float64", "parallel.error", "{:.0e}"),
    ],
    "Simulation": [
        ("Room responses in pyroomacoustics", "simulation.pyroomacoustics_ms", "{:.0f} ms"),
        ("Room responses", "simulation.ms", "{:.0f} ms"),
        ("Speed over pyroomacoustics", "simulation_speedup", "{:.1f}×"),
        ("The same in processor time", "simulation_cpu_speedup", "{:.1f}×"),
        ("`simulate` of 60 scenes", "commands.simulate_60.seconds", "{:.0f} s"),
        ("`simulate` of 600 scenes", "commands.simulate_600.seconds", "{:.0f} s"),
        ("Peak memory of its largest process", "commands.simulate_600.peak_mb", "{:.0f} MB"),
    ],
    "Training and sweeps": [
        ("Samples a second through the solve", "training_samples_per_s", "{:.0f}"),
        ("One step", "training.step_ms", "{:.0f} ms"),
        ("Of which the solve and the loss", "training.solve_and_loss_ms", "{:.0f} ms"),
        ("Compiling the step", "training.compile_s", "{:.0f} s"),
        ("Input for `paper`: samples per CPU-second", "input_pipeline.samples_per_cpu_s", "{:.0f}"),
        ("The same in the first epoch", "input_pipeline.first_epoch_samples_per_cpu_s", "{:.0f}"),
        ("A sweep of 1,000 points on a scene of 3 s", "sweep_1000_points.seconds", "{:.1f} s"),
    ],
    "Streaming on one core": [
        (f"{rate} kHz, {head} head: {what}", f"streaming.{rate}khz{case}.{key}", form)
        for rate in (48, 16)
        for head, case in (("still", ""), ("turning", "_turning_head"))
        for what, key, form in (
            ("share of real time", "share_of_real_time", "{:.2f}"),
            ("99th-percentile block", "p99_block_ms", "{:.1f} ms"),
            ("the same when paced", "paced_p99_block_ms", "{:.1f} ms"),
        )
    ],
    "Commands": [
        ("The first `render` of 3 s, empty cache", "commands.first_render_3s.seconds", "{:.1f} s"),
        ("The same again", "commands.second_render_3s.seconds", "{:.1f} s"),
        ("With JAX's cache alone", "commands.render_3s_with_jax_cache_alone.seconds", "{:.1f} s"),
        ("Ten minutes", "commands.render_600s.seconds", "{:.1f} s"),
        ("Its speed over real time", "times_real_time", "{:.0f}×"),
        ("Peak memory for the first `render`", "commands.first_render_3s.peak_mb", "{:.0f} MB"),
        ("Peak memory for one minute", "commands.render_60s.peak_mb", "{:.0f} MB"),
        ("Peak memory for ten minutes", "commands.render_600s.peak_mb", "{:.0f} MB"),
        ("`fovbsm --help`", "commands.help.seconds", "{:.2f} s"),
        ("`fovbsm render --help`", "commands.render_help.seconds", "{:.2f} s"),
    ],
}
"""Under each heading: what is measured, its path in the JSON object, and its format."""


def _find(results: dict, path: str) -> float | None:
    *parents, name = path.split(".")
    for parent in parents:
        results = results.get(parent, {})
    return results.get(name)


def add_ratios(results: dict) -> None:
    """Derive each ratio from the times as they are reported, after any medians."""
    for name, (factor, above, below) in RATIOS.items():
        numerator, denominator = _find(results, above) if above else 1, _find(results, below)
        if numerator and denominator:
            results[name] = factor * numerator / denominator


def markdown(results: dict, kept: dict[str, str] | None = None) -> str:
    """The rows that were measured or are `kept`, beside an earlier version's if there is one."""
    earlier = results.get("earlier", {})
    header = ["Measure", "This version", *(["Earlier version", "Ratio"] if earlier else [])]
    lines = [header, ["---"] + ["---:"] * (len(header) - 1)]
    for heading, rows in ROWS.items():
        section = []
        for label, path, form in rows:
            now, before = _find(results, path), _find(earlier, path)
            if now is not None:
                compared = [form.format(before), f"{now / before:.2f}"] if before else []
                section.append([label, form.format(now), *compared])
            elif kept and label in kept:
                section.append([label, kept[label]])
        lines += [[f"**{heading}**"], *section] if section else []
    filled = (line + [""] * (len(header) - len(line)) for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in filled)


def update(page: Path, results: dict) -> None:
    """Put this version's figures in the page's table. Rows that were not measured stay."""
    text = page.read_text("utf-8")
    tables = re.findall(r"^\| Measure \| This version .*(?:\n\|.*)*", text, re.MULTILINE)
    if len(tables) != 1:
        raise SystemExit(f"{page} must have one table that starts '| Measure | This version'.")
    kept = dict(re.findall(r"^\| (.+?) \| (.*?) \|", tables[0], re.MULTILINE))
    page.write_text(text.replace(tables[0], markdown(results | {"earlier": {}}, kept)), "utf-8")
