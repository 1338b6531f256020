"""Curves, books, quotes and fixings from DataFrames or files, laid out as a job's tables."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mcfarm import checks, clock
from mcfarm.analytics.book import NettingSet
from mcfarm.analytics.calibration.quotes import OptionQuote
from mcfarm.jobs import curve_tables, fixings, portfolio, quotes
from mcfarm.jobs import netting_sets as sets_table
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.market.curve import Curve
from mcfarm.market.indices import Index
from mcfarm.market.market import Market


@contextmanager
def _folder(options: dict[str, Any]) -> Iterator[Folder]:
    folder = Folder(Path())
    own = checks.instance("tables", options.pop("tables", {}), Mapping, 'like {"trades": {...}}')
    folder.options.take({**own, **options})
    with folder.problems.noted():
        yield folder
    folder.finish()


def read_curve(table: Source, *, as_of: clock.Date | None = None, **options: Any) -> Curve:
    """Read a curve of discount factors or zero rates.

    Args:
        table: A DataFrame, or the name of a CSV, xlsx or Parquet file.
        as_of: Today, which a table with dates needs.
        **options: The keys of a job's [tables]: encoding, decimal, date_order, ignore_columns,
            columns (your titles, each mapped to ours) and units (our columns, each with its unit).

    Returns:
        The curve through the table's pillars.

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
    """Read a book from its two tables.

    Args:
        trades: A DataFrame or a file's name, with a row for each trade.
        netting_sets: Likewise, with a row for each netting set.
        discount_curve: Needed if a netting set names a credit curve with dates or CDS spreads.
        **options: As for `read_curve`. Those for one table alone go into
            ``tables={"trades": {...}, "netting_sets": {...}}``.

    Returns:
        Each netting set with its trades, by id.

    >>> import pandas as pd
    >>> sets = pd.DataFrame({"id": ["ACME"], "hazard_rate": ["2%"], "recovery": ["40%"]})
    >>> trades = pd.DataFrame([{"Ticket": "F1", "Counterparty": "ACME", "type": "fra",
    ...     "side": "pay", "start": "2027-01-15", "end": "2027-07-15", "Notional (m)": 25,
    ...     "fixed_rate": "2.5%", "index": "EURIBOR-6M"}])
    >>> read_book(trades, sets, columns={"Ticket": "id"})["ACME"].trades["F1"].notional
    25000000.0
    """
    checks.instance("discount_curve", discount_curve, Curve | None, "a mcfarm.Curve")
    with _folder(options) as folder:
        sets = sets_table.read(folder, netting_sets, discount_curve)
        booked = portfolio.read_trades(folder, trades, sets, {})
        portfolio.warn_of_currencies(folder, booked.values(), Market())
    return portfolio.book(sets, booked)


def read_quotes(
    table: Source, *, quote_type: str | None = None, **options: Any
) -> dict[str, OptionQuote]:
    """Read quotes for `calibrate`, one to a row or as a matrix of expiries and tenors.

    Args:
        table: A DataFrame or a file's name.
        quote_type: What a matrix holds: "normal_vol", "lognormal_vol" or "price". One in basis
            points holds normal volatilities by default.
        **options: As for `read_curve`; and any of index, fixed_frequency, fixed_day_count,
            float_frequency and shift, for the quotes that do not give their own.

    Returns:
        The quotes, by name.

    >>> import pandas as pd
    >>> matrix = pd.DataFrame([[0.0061, 0.0064]], index=["5Y"], columns=["5Y", "10Y"])
    >>> list(read_quotes(matrix, quote_type="normal_vol", fixed_frequency="6M"))
    ['5Y x 5Y', '5Y x 10Y']
    """
    defaults = {name: options.pop(name) for name in quotes.DEFAULTS if name in options}
    with _folder(options) as folder:
        read = quotes.read(folder, table, quote_type, defaults)
    return {name: quote for name, (quote, _) in read.items()}


def read_fixings(
    *tables: Source, indices: Sequence[Index] = (), **options: Any
) -> dict[str, dict[datetime.date, float]]:
    """Read past fixings, from tables of your own or from central banks' downloads.

    Args:
        *tables: DataFrames or files' names.
        indices: Indices of your own that they name.
        **options: As for `read_curve`; and `index`, for a table that does not name its own.

    Returns:
        Each index's rates as decimals, by fixing date, as `Market(fixings=...)` takes them.

    >>> import pandas as pd
    >>> read_fixings(pd.DataFrame({"observation_date": ["2026-01-14"], "SOFR": [3.64]}))
    {'SOFR': {datetime.date(2026, 1, 14): 0.0364}}
    """
    with _folder(options) as folder:
        read = fixings.read(folder, tables, Market(indices=indices), [])
    return read
