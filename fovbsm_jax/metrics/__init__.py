"""NMSE, interaural cue errors, and errors of timbre."""
