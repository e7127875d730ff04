"""Where the sources are: evidence from onsets, a maximum-likelihood search, and tracking."""
