"""Comparing methods: `scoring` measures, `reports` shows, and `sweep` tries fields of view."""
