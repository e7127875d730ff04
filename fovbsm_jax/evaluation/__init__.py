"""Comparing methods: `scoring` measures, `reports` shows, and `sweep` tries fields of view."""

FIXED_APERTURE_DEG = (36.0, 80.0)
"""The paper's mean half-widths in whole degrees. It is here since `--help` must not load JAX."""
