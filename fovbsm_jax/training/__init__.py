"""Batches, the optimiser step, the loop and its checkpoints, for any method that learns."""
