"""Coupled low-temperature-differential Stirling engines in JAX.

Importing the package turns on JAX's 64-bit mode, and changes nothing else.
"""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)

# The public names are listed in __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "plot"]  # `import *` should not load Matplotlib
