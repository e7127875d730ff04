"""Microphone positions, from tables and from the files of other programs."""

from fovbsm_jax.io.geometry.formats import EXAMPLE_ARRAYS, read_geometry

__all__ = ["EXAMPLE_ARRAYS", "read_geometry"]
