"""Denoise and inpaint images with Gaussian patch models.

The names exported here are the public interface. Every submodule is private.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
