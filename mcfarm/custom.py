"""Path-dependent products of your own, written in NumPy: a `Product`, and its terms."""

from mcfarm.products.custom.call import Call
from mcfarm.products.custom.observations import Bond, FxRate, Rate, SwapRate
from mcfarm.products.custom.product import Product

__all__ = ["Bond", "Call", "FxRate", "Product", "Rate", "SwapRate"]
