"""Curves, books, quotes and fixings from DataFrames or files, laid out as a job's tables."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from mcfarm.analytics.calibration.quotes import TYPES, OptionQuote
from mcfarm.core import checks, timeline
from mcfarm.jobs.inputs import currency_marks, curve_tables, fixings, portfolio, quotes
from mcfarm.jobs.inputs import netting_sets as sets_table
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.market.curve import Curve
from mcfarm.market.indices import Index
from mcfarm.market.market import Market
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.resolution import checked_market


@contextmanager
def _folder(options: dict[str, Any]) -> Iterator[Folder]:
    """Yield the working folder with a reader's options, and then raise all its problems at once."""
    folder = Folder(Path())
    own = checks.instance("tables", options.pop("tables", {}), Mapping, 'like {"trades": {...}}')
    folder.options.take({**own, **options})
    with folder.problems.noted():
        yield folder
    folder.finish()


def read_curve(table: Source, *, as_of: timeline.Date | None = None, **options: object) -> Curve:
    """Read a curve of discount factors or zero rates.

    Args:
        table: A DataFrame, or the name of a CSV, xlsx or Parquet file. It has one of the columns
            date, time (in years) and tenor, and one of discount_factor and zero_rate (ACT/365F).
            A rate is a decimal unless its cell or its header has a unit.
        as_of: Today's date, which a table of dates needs. Without it, a tenor is an exact year
            fraction.
        **options: The keys of a job's [tables]: encoding, decimal, date_order, ignore_columns,
            columns (your titles, each mapped to ours), units (our columns, each with the unit of
            its bare numbers, such as "%" or "bp") and compounding (of the zero rates, such as
            "annual"; by default, "continuous").

    Returns:
        The curve through the table's pillars, with flat forward rates between them.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"Tenor": ["1Y", "10Y"], "Zero rate": ["2%", "250bp"]})
    >>> round(read_curve(table).discount(10), 4)
    0.7788
    """
    with _folder(options) as folder:
        today = None if as_of is None else timeline.to_date("as_of", as_of)
        return curve_tables.curve(folder, table, today)


def read_book(
    trades: Source,
    netting_sets: Source,
    *,
    discount_curve: Curve | None = None,
    market: Market | None = None,
    skip_unsupported: bool = False,
    **options: object,
) -> dict[str, NettingSet]:
    """Read a book from its trades and its table of netting sets.

    Args:
        trades: A DataFrame or a file's name, with a row for each trade: its id, netting_set and
            type, and the terms of that type. Rates are decimals and amounts are in full, unless a
            cell or a header has a unit. Or the name of a portfolio in ORE's XML.
        netting_sets: Likewise, with a row for each netting set: its id and recovery, one of
            hazard_rate (a year), cds_spread and credit_curve (a file), and the terms of its CSA.
        discount_curve: Needed if a netting set names a credit curve with dates or CDS spreads.
        market: For ORE's XML, the market with any indices of your own.
        skip_unsupported: Whether to leave out, with a warning that names them, the trades in ORE's
            XML that have a type or a node that is not supported. By default they are refused.
        **options: As for `read_curve`. Those for one table alone go into
            ``tables={"trades": {...}, "netting_sets": {...}}``.

    Returns:
        Each netting set with its trades, by id, as `xva` and `exposure` take a book.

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
        market, skip = checked_market(market), checks.flag("skip_unsupported", skip_unsupported)
        booked = portfolio.read_trades(folder, trades, sets, {}, market, skip)
        currency_marks.check(folder, booked.values(), market)
    return portfolio.book(sets, booked)


def read_quotes(
    table: Source | xr.DataArray, *, quote_type: str | None = None, **options: object
) -> dict[str, OptionQuote]:
    """Read quotes for `calibrate`, one to a row, as a matrix of expiries and tenors, or as a cube.

    Args:
        table: A DataFrame or a file's name. A row has expiry, tenor and one of normal_vol,
            lognormal_vol and price (for a unit notional). A matrix has expiries down its first
            column and a column for each tenor. A cube has the columns expiry and tenor, and one for
            each strike, such as -50bp, ATM and +50bp. It may also be a DataArray by expiry, tenor
            and offset or strike. A number with no unit is a decimal: 0.0055 is 55 bp.
        quote_type: What a matrix or a cube holds: "normal_vol", "lognormal_vol" or "price". One in
            basis points, up to 300, holds normal volatilities by default.
        **options: As for `read_curve`; and any of index, fixed_frequency, fixed_day_count,
            float_frequency and shift (a decimal), for the quotes that do not give their own.

    Returns:
        Each `SwaptionQuote` or `CapQuote`, by its name.

    >>> import pandas as pd
    >>> matrix = pd.DataFrame([[0.0061, 0.0064]], index=["5Y"], columns=["5Y", "10Y"])
    >>> list(read_quotes(matrix, quote_type="normal_vol", fixed_frequency="6M"))
    ['5Y x 5Y', '5Y x 10Y']
    """
    if isinstance(table, xr.DataArray):
        name = checks.choice("quote_type of the DataArray", quote_type or table.name, TYPES)
        table = table.to_dataframe(name).dropna(subset=name).reset_index()
    defaults = {name: options.pop(name) for name in quotes.DEFAULTS if name in options}
    with _folder(options) as folder:
        read = quotes.read(folder, table, quote_type, defaults)
    return {name: quote for name, (quote, _) in read.items()}


def read_fixings(
    *tables: Source, indices: Sequence[Index] = (), **options: object
) -> dict[str, dict[datetime.date, float]]:
    """Read past fixings, from tables of your own or from central banks' downloads.

    Args:
        *tables: DataFrames or files' names. Each has the columns date (of the fixing), index and
            rate, or date and a column for each index. A rate with no unit is a decimal, except in a
            download from the ECB, the New York Fed, the Bank of England or FRED, which is percent.
        indices: The indices that the tables name and that are not built in.
        **options: As for `read_curve`; and `index`, for a table that does not name its own.

    Returns:
        Each index's rates as decimals, by fixing date, as `Market(fixings=...)` takes them.

    >>> import pandas as pd
    >>> read_fixings(pd.DataFrame({"observation_date": ["2026-01-14"], "SOFR": [3.64]}))
    {'SOFR': {datetime.date(2026, 1, 14): 0.0364}}
    """
    with _folder(options) as folder:
        return fixings.read(folder, tables, Market(indices=indices), [])
