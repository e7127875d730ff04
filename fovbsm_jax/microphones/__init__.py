"""Checking the microphones against each other: faults, the channels' order, blind geometry."""
