"""`beam`: a beam on each talker, sent through its own HRTF, and BSM for the rest."""
