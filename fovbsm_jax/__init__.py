"""Binaural rendering from wearable microphone arrays: BSM, FoV-BSM-Net and `focus`, in JAX.

The public API is `__all__`, and `__init__.pyi` lists it for us and for type checkers. Each name
loads on first use, which keeps the import and `--help` quick.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
