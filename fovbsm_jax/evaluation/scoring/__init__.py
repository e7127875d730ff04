"""Rendering scenes and recordings by each method, and measuring the outputs."""
