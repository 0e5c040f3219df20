"""`poly_cost` and `pwl_cost`, read in each element's own sign."""

from .objective import priced_powers, read_cost
from .prices import PriceList
from .tables import read_prices
from .unbounded import unbounded_faults

__all__ = ["PriceList", "priced_powers", "read_cost", "read_prices", "unbounded_faults"]
