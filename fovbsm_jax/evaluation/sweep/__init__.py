"""Scoring a grid of fixed fields of view."""

from fovbsm_jax.evaluation.sweep.grid import Sweep as Sweep, sweep as sweep
