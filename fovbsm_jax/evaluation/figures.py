"""The old place of `reports.figures`, until `benchmarks/picture.py` imports that."""

from fovbsm_jax.evaluation.reports.figures import method_styles as method_styles
