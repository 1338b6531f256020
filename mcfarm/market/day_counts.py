"""Day counts by name."""

import functools
from collections.abc import Collection

import numpy as np
import QuantLib as ql

from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntMatrix, IntVector, Vector
from mcfarm.market.days import date_of
from mcfarm.market.spelling import misspelt, squeezed

DAY_COUNTS = {
    "ACT/360": ql.Actual360(),
    "ACT/365F": ql.Actual365Fixed(),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30/360 US": ql.Thirty360(ql.Thirty360.USA),
    "30E/360 ISDA": ql.Thirty360(ql.Thirty360.German),
    "30/360 Italian": ql.Thirty360(ql.Thirty360.Italian),
    "30/360 NASD": ql.Thirty360(ql.Thirty360.NASD),
    "30/365": ql.Thirty365(),
    "ACT/364": ql.Actual364(),
    "ACT/365.25": ql.Actual36525(),
    "ACT/366": ql.Actual366(),
    "NL/365": ql.Actual365Fixed(ql.Actual365Fixed.NoLeap),
    "BUS/252": ql.Business252(ql.Brazil()),
    "1/1": ql.OneDayCounter(),
    "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
    "ACT/ACT AFB": ql.ActualActual(ql.ActualActual.AFB),
    "ACT/ACT ICMA": ql.ActualActual(ql.ActualActual.ISMA),
}
_DAYS_A_YEAR = {
    "ACT/360": 360,
    "ACT/365F": 365,
    "ACT/364": 364,
    "ACT/365.25": 365.25,
    "ACT/366": 366,
}
# What desks write for each, in lower case, without punctuation, and with "act" for "actual".
_OTHER_NAMES = {
    "ACT/360": "a360",
    "ACT/365F": "act365 act365fixed a365 a365f",
    "30E/360": "30e360isma 30e360icma 30e360eurobondbasis 30360eurobondbasis 30360european "
    "eurobondbasis 30360aibdeuro 30360icma",
    "30/360": "30360bondbasis bondbasis 30360isda 30a360",
    "30/360 US": "t360 30u360 30us360 30360usa 30360sia",
    "30E/360 ISDA": "30360german 30e360german german",
    "ACT/364": "a364",
    "ACT/365.25": "a36525",
    "ACT/366": "a366",
    "NL/365": "act365nl act365noleap act365jgb",
    "BUS/252": "business252 business252brazil bd252",
    "ACT/ACT ISDA": "actacthistorical",
    "ACT/ACT AFB": "actacteuro act29",
    "ACT/ACT ICMA": "actactisma actactbond",
}
_SPELLINGS = {
    spelling: name
    for name in DAY_COUNTS
    for spelling in (squeezed(name), *_OTHER_NAMES.get(name, "").split())
}


def named(name: str, value: object, options: Collection[str]) -> str:
    """Return which of some day counts a name means."""
    key = squeezed(value).replace("actual", "act") if isinstance(value, str) else ""
    if (found := _SPELLINGS.get(key, "")) in options:
        return found
    choices = f"Choose from {', '.join(map(repr, options))}."
    if found:
        why = ", which needs a leg's schedule" if found == "ACT/ACT ICMA" else ""
        raise InputError(f"{name} cannot be {found}{why}. {choices}")
    if key in ("actact", "act", "aa") and (kinds := [x for x in options if "ACT/ACT" in x]):
        raise InputError(
            f"{name} {checks.brief(value)} is the name of several day counts, which give different "
            f"coupons. Did you mean {' or '.join(map(repr, kinds))}? Write that in full."
        )
    meant = misspelt(key, (pair for pair in _SPELLINGS.items() if pair[1] in options))
    raise InputError(f"Unknown {name} {checks.brief(value)}.{checks.hint(meant)} {choices}")


def accruals(
    day_count: str, starts: IntVector, ends: IntVector, termination: int | None = None
) -> Vector:
    """Return year fractions, under a day count that needs no schedule but its last day.

    Args:
        day_count: A name in `DAY_COUNTS`.
        starts: Each period's first day.
        ends: Each period's last day.
        termination: The leg's last day. Under 30E/360 ISDA, the end of February counts as the 30th
            unless it is this day.

    Returns:
        Each period's length in years.

    >>> accruals("ACT/360", np.array([46000]), np.array([46090]))
    array([0.25])
    """
    if day_count in _DAYS_A_YEAR:
        return (ends - starts) / _DAYS_A_YEAR[day_count]
    if day_count in ("30E/360", "30/360"):  # so common that QuantLib's calls would slow a book
        months, (first, last) = _months_and_days()[:, np.array([starts, ends], np.int64)]
        last = last - ((last == 31) & ((first >= 30) | (day_count == "30E/360")))
        return np.asarray(30 * (months[1] - months[0]) + last - np.minimum(first, 30)) / 360
    counter = DAY_COUNTS[day_count]
    if day_count == "30E/360 ISDA" and termination is not None:
        counter = ql.Thirty360(ql.Thirty360.German, ql.Date(int(termination)))
    pairs = zip(starts.tolist(), ends.tolist(), strict=True)
    return np.array([counter.yearFraction(ql.Date(start), ql.Date(end)) for start, end in pairs])


@functools.cache
def _months_and_days() -> IntMatrix:
    """Return [(the month's number, the day in it), day], for all of QuantLib's days."""
    dates = np.datetime64(date_of(0)) + np.arange(ql.Date.maxDate().serialNumber() + 1)
    months = dates.astype("datetime64[M]")
    return np.array([months.astype(np.int64), (dates - months).astype(np.int64) + 1])
