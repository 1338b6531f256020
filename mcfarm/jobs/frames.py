"""Curves, books and quotes from DataFrames or single files, with the columns of a job's tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mcfarm import checks, clock
from mcfarm.analytics.book import NettingSet
from mcfarm.analytics.calibration.quotes import OptionQuote
from mcfarm.jobs import curve_tables, portfolio, quotes
from mcfarm.jobs.tables import Folder, Source
from mcfarm.market.curve import Curve


@contextmanager
def _folder(options: dict[str, Any]) -> Iterator[Folder]:
    folder = Folder(Path())
    folder.configure(**options)
    with folder.problems.noted():
        yield folder
    folder.problems.refuse()


def read_curve(table: Source, *, as_of: clock.Date | None = None, **options: Any) -> Curve:
    """Read discount factors or zero rates from a DataFrame, or a CSV, xlsx or Parquet file.

    `options` are those of a job's [tables]: encoding, decimal, date_order and ignore_columns.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"Tenor": ["1Y", "10Y"], "Zero rate": ["2%", "250bp"]})
    >>> round(read_curve(table).discount(10), 4)
    0.7788
    """
    with _folder(options) as folder:
        today = None if as_of is None else clock.to_date("as_of", as_of)
        curve = curve_tables.curve(folder, table, today)
    return curve


def read_book(
    trades: Source, netting_sets: Source, *, discount_curve: Curve | None = None, **options: Any
) -> dict[str, NettingSet]:
    """Read a book from its two tables. Netting sets that name a credit curve need the curve."""
    checks.instance("discount_curve", discount_curve, Curve | None, "a mcfarm.Curve")
    with _folder(options) as folder:
        sets = portfolio.read_netting_sets(folder, netting_sets, discount_curve)
        book = portfolio.book(sets, portfolio.read_trades(folder, trades, sets, {}))
    return book


def read_quotes(
    table: Source, *, quote_type: str | None = None, **options: Any
) -> dict[str, OptionQuote]:
    """Read quotes for `calibrate`, one to a row or as a matrix of expiries and tenors.

    A matrix needs `quote_type`: "normal_vol", "lognormal_vol" or "price". `options` are those of
    `read_curve`, and any of index, fixed_frequency, fixed_day_count, float_frequency and shift.

    >>> import pandas as pd
    >>> matrix = pd.DataFrame([[0.0061, 0.0064]], index=["5Y"], columns=["5Y", "10Y"])
    >>> list(read_quotes(matrix, quote_type="normal_vol", fixed_frequency="6M"))
    ['5Y x 5Y', '5Y x 10Y']
    """
    defaults = {name: options.pop(name) for name in quotes.DEFAULTS if name in options}
    with _folder(options) as folder:
        read = quotes.read(folder, table, quote_type, defaults)
    return {name: quote for name, (quote, _) in read.items()}
