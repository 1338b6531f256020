"""Amounts that a table marks with a currency, as in "JPY 15m". A mark converts nothing."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from mcfarm.core import notices
from mcfarm.jobs.inputs.portfolio import Booked
from mcfarm.jobs.tables import units
from mcfarm.jobs.tables.folder import Folder
from mcfarm.market.market import Market

# The columns that can give an amount's currency. The first that is filled does.
_OWN, _OTHER = ("currency", "index"), ("other_currency", "other_index")
_GIVEN_BY = {
    "other_notional": _OTHER,
    "far_other_notional": _OTHER,
    "reset_notional": ("reset_currency",),
    "premium": ("premium_currency", "other_currency", *_OWN),
}


def check(
    folder: Folder, held: Collection[Booked], market: Market, several: Sequence[str] = ()
) -> None:
    """Compare each mark with its row's currency, or with the book's if that has only one."""
    if not folder.findings.currencies:
        return
    if not several and not any(hasattr(x.trade, "other_currency") for x in held):
        return _warn_in_one_currency(folder, held, market)
    base = several[0] if several else market.currency
    for location, column, written, cells in folder.findings.marks:
        columns = _GIVEN_BY.get(column, _OWN)
        currency = _stated(cells, columns, market) or base
        if not (currency and units.may_mean(written, currency)):
            folder.problems.append(
                f"{location}: {column} is marked {written}, but the row has it in "
                f"{currency or 'the base currency'}. Correct the mark, or the row's {columns[0]}."
            )


def _stated(cells: Mapping[str, Any], columns: Sequence[str], market: Market) -> str | None:
    for column in (x for x in columns if x in cells):
        if not column.endswith("index"):
            return str(cells[column]).upper()
        if name := market.index_name(cells[column]):
            return market.index(name).currency
    return None


def _warn_in_one_currency(folder: Folder, held: Collection[Booked], market: Market) -> None:
    stated = dict.fromkeys((getattr(x.trade, "currency", None), *x.trade.index_names) for x in held)
    indices = filter(None, (market.index_name(x) for _, *names in stated for x in names))
    known = market.currency, *(x[0] for x in stated), *(market.index(x).currency for x in indices)
    currency = next(filter(None, known), None)
    for written, location in folder.findings.currencies.items():
        if currency is None and written not in units.SYMBOLS:
            currency = written
        elif currency and not units.may_mean(written, currency):
            notices.warn(
                f"{location} is marked {written}, but the book is in {currency}. It was read as "
                f"{currency}, with no conversion. Correct the mark, or convert the amounts."
            )
