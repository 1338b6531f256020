"""Calendars, rolls, day counts and periods by name. Days are QuantLib's serial numbers."""

import re
from collections.abc import Collection

from mcfarm.core import checks, periods
from mcfarm.core.periods import after, nominal_years
from mcfarm.market import day_counts
from mcfarm.market.calendars import (
    ROLLS,
    all_moved,
    business_days_between,
    calendar,
    calendar_name,
    moved,
    notice_changed_calendars,
)
from mcfarm.market.day_counts import DAY_COUNTS, accruals
from mcfarm.market.days import date_of, day_of
from mcfarm.market.spelling import bare

__all__ = [
    "DAY_COUNTS",
    "ROLLS",
    "accruals",
    "after",
    "all_moved",
    "bare",
    "business_days_between",
    "calendar",
    "calendar_name",
    "date_of",
    "day_of",
    "moved",
    "nominal_years",
    "notice_changed_calendars",
    "period_name",
    "spelled",
]

# What desks write for a name, in lower case and without spaces or punctuation.
_SPELLINGS = {
    "payer": "pay p payfixed payfix fixedpayer",
    "receiver": "receive rec r rcv recv receivefixed recfixed recfix fixedreceiver",
    "long": "buy bought l",
    "short": "sell sold",
    "buy": "b bought",
    "sell": "s sold",
    "modified_following": "mf modfollowing modfol modfollow",
    "following": "f",
    "unadjusted": "none u",
    "none": "no false",
    "two_way": "bilateral 2way",
    "deposit": "depo cash",
    "swap": "irs interestrateswap vanillaswap",
    "bond": "fixedbond",
    "fx_forward": "fxfwd fxoutright",
    "cross_currency_swap": "xccy xccyswap ccs crosscurrency",
    "swaption": "europeanswaption",
    "bermudan_swaption": "bermudan",
}
_FREQUENCIES = {
    **dict.fromkeys(("annual", "annually", "yearly", "a"), "1Y"),
    **dict.fromkeys(("semiannual", "semiannually", "semi", "sa", "s"), "6M"),
    **dict.fromkeys(("quarterly", "q"), "3M"),
    "monthly": "1M",
    **dict.fromkeys(("on", "o/n", "overnight"), "1D"),
}


def spelled(name: str, value: object, options: Collection[str]) -> str:
    """Return the option that a name means, whatever its case, spaces, hyphens and underscores."""
    if isinstance(value, str) and value in options:
        return value
    if options and all(option in DAY_COUNTS for option in options):
        return day_counts.named(name, value, options)
    key = bare(value)
    matches = [
        option
        for option in options
        if key == bare(option) or re.sub(r"[/().]", "", key) in _SPELLINGS.get(option, "").split()
    ]
    return checks.choice(name, matches[0] if matches and isinstance(value, str) else value, options)


def period_name(name: str, value: object) -> str:
    """Accept a period such as 3M, 1Y, 2W, 10D, 1Y3M, "6 months" or "quarterly".

    Args:
        name: What a message calls the value.
        value: The period. Years may be followed by months, and weeks by days.

    Returns:
        A whole number and one of the units D, W, M and Y.

    >>> period_name("tenor", "1Y3M"), period_name("tenor", "1w 3d")
    ('15M', '10D')
    """
    return periods.canonical(name, _FREQUENCIES.get(bare(value), value))
