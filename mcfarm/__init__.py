"""A distributed Monte Carlo farm for interest rates.

Names load on first use, so that the command line imports only what its job needs. __init__.pyi
lists them.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
