"""`fovbsm check`: whether this machine computes what float64 does, and how fast it trains."""
