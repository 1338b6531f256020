"""What a table's header leaves open, each with the settings that would most likely answer it."""

import re
from collections.abc import Iterator, Sequence

from mcfarm.jobs.tables import units
from mcfarm.jobs.tables.header import Column, Header, spelling
from mcfarm.jobs.tables.options import Answer

Question = tuple[str, Answer]


def of_repeats(columns: list[Column]) -> Iterator[Question]:
    """Ask about two columns with one meaning, and skip the second meanwhile."""
    first: dict[str, Column] = {}
    for column in (column for column in columns if column.read):
        if (other := first.setdefault(column.name, column)) is not column:
            column.skipped, same_title = True, spelling(other.title) == spelling(column.title)
            yield (
                f"The column {column.name!r} appears twice, as {other.label} and {column.label}. "
                "Keep one.",
                {} if same_title else {"ignore_columns": [str(column.title)]},
            )


def of_unknown(
    header: Header, columns: list[Column], unknown: list[Column], required: Sequence[str]
) -> Iterator[Question]:
    """Ask about unknown and absent columns. A likely mapping is applied, to check its cells too."""
    parsers, others = header.layout.parsers, []

    def absent(names: Sequence[str]) -> list[str]:
        return [name for name in names if not any(x.read and x.name == name for x in columns)]

    alone = len(absent(required)) == len(unknown) == 1 and not any(x.skipped for x in columns)
    for column in unknown:
        stem, unit, _ = units.split_title(column.title[:80])
        name = absent(required)[0] if alone else header.nearest(stem, absent(required), 0.6)
        if name := name or header.nearest(stem, absent(list(parsers)), 0.85):
            column.name, column.parser = name, parsers[name]
            column.unit = unit if column.accepts(unit) else ""
            mapping = {"columns": {str(column.title): name}}
            yield f"Unknown column {column.label}. Did you mean {name!r}?", mapping
        elif likely := _with_its_words(stem, absent(list(parsers))):
            yield (
                f"Unknown column {column.label}. It may hold {' or '.join(likely)}. If so, map it "
                f'as in columns = {{ "Your name" = "{likely[0]}" }}. List it under ignore_columns '
                "only if it is no term.",
                {},
            )
        else:
            others.append(column)
    if others:
        yield (
            f"Unknown column{'s' * (len(others) > 1)} {', '.join(x.label for x in others)}. A "
            "column is skipped only on your word, since it may hold a term that mcfarm does not "
            "support. If it holds one of ours, map it under columns: they are "
            f"{', '.join(parsers)}.",
            {"ignore_columns": [str(x.title) for x in others]},
        )
    if lacking := absent(required):
        yield (
            f"{' and '.join(lacking)} {'are' if lacking[1:] else 'is'} missing. Add a column, or "
            f'map one of yours as in columns = {{ "Your name" = "{lacking[0]}" }}.',
            {},
        )


def _with_its_words(title: str, names: Sequence[str]) -> list[str]:
    """Return the names that have a word for each of a title's, as payment_lag has for Pay Lag."""
    words = re.findall("[a-z]+", title.lower())
    return [
        name
        for name in (names if words[1:] else ())
        if all(any(own.startswith(word) for own in name.split("_")) for word in words)
    ]
