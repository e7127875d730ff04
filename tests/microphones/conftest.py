from fixtures.rendering import fovbsm, gain_db, near, renderer, simulate, turns

__all__ = ["fovbsm", "gain_db", "near", "renderer", "simulate", "turns"]
