"""Listening live: the sound card, head trackers, and what is played, shown and recorded."""
