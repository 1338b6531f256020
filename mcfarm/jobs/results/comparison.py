"""Why did the number move? What changed between two results, in inputs and in numbers."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from mcfarm.core import checks, display
from mcfarm.core.files import Document
from mcfarm.errors import InputError, printable
from mcfarm.jobs.results import changes, differences, output, summary
from mcfarm.jobs.results.changes import ADDED, BEYOND, REMOVED, SAME, UNKNOWN, WITHIN
from mcfarm.jobs.results.results import Results, finite

FORMAT = 1
MOST_ROWS = 12
_MOST_INPUTS = 40
_RANKS = {BEYOND: 0, ADDED: 1, REMOVED: 1, UNKNOWN: 2, WITHIN: 3}
_KINDS = {
    differences.GIVEN: "Inputs",
    differences.DERIVED: "Bootstrapped or fitted from the inputs",
    differences.FILE: "Files and versions",
}
_TITLES = {
    "total": summary.TOTAL,
    "xva": "XVA",
    "exposure": "Exposure",
    "prices": "Prices",
    "allocation": "CVA by trade",
    "incremental": summary.INCREMENTAL,
    "risk": "Risk for 1 bp",
    "calibration": "The fit's residuals",
}

Source = Results | str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        inputs: A row for each `setting` that differs, with its text `before` and `after`. Its
            `kind` is "given", "derived" by a bootstrap or a calibration, or "file or version".
        numbers: A row for each number of the tables that both results have, labelled by `table`,
            `measure`, `name`, `factor` and `case` (a scenario or a seed). It has `before`, `after`,
            their `change`, its `stderr`, and a `status`: "beyond noise", "within noise",
            "no error estimate", "unchanged", "added" or "removed".
        notes: What to bear in mind in reading them.
    """

    inputs: pd.DataFrame
    numbers: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())

    def to_dict(self) -> Document:
        """Return what the command line prints with ``--json``.

        Returns:
            The format's version, the `notes`, and the rows of `inputs` and of `numbers` as lists
            of dicts. Numbers that are unchanged are left out, and one that is unknown is None.
        """
        tables = {"inputs": self.inputs, "numbers": self.numbers[self.numbers.status != SAME]}
        rows = {name: finite(table.to_dict("records")) for name, table in tables.items()}
        return {"format": FORMAT, "notes": list(self.notes), **rows}

    def _sections(self, most: int | None = MOST_ROWS) -> list[summary.Section]:
        moved = self.numbers[self.numbers.status != SAME]
        counts = moved.status.value_counts()
        kinds = ", ".join(f"{counts[x]:,} {x}" for x in _RANKS if x in counts)
        inputs = f"Inputs that differ: {(self.inputs.kind == differences.GIVEN).sum():,}."
        numbers = f"Numbers that differ: {len(moved):,} of {len(self.numbers):,}"
        lines = f"{inputs} {numbers}{f' ({kinds})' * bool(kinds)}.", *self.notes
        found = [summary.Section("", "\n".join(lines), {})]
        for kind, own in self.inputs.groupby("kind", sort=False):
            rows = own.drop(columns="kind").iloc[: most and _MOST_INPUTS]
            title = _KINDS[kind] + f": the first {len(rows)} of {len(own):,}" * (
                len(rows) < len(own)
            )
            found.append(summary.Section(title, "", {x: _texts(rows[x]) for x in rows}, 3))
        return [*found, *_tables(moved, most)]


def compare(before: Source, after: Source) -> Comparison:
    """Find what changed between two results, and which changes are beyond the paths' noise.

    A change's standard error treats the two runs as independent. It is beyond noise if it exceeds
    3.2 of those, or more in a table of many numbers, so that chance alone seldom marks any.
    Exposure profiles are compared by their peaks.

    Args:
        before: A folder that `mcfarm run`, `risk` or `calibrate` wrote, or a job's Results.
        after: Another, likewise. Each change is this one's number less the first one's.

    Returns:
        A Comparison, whose tables `inputs` and `numbers` are DataFrames. It prints as a summary.

    >>> from importlib.resources import files
    >>> import mcfarm as mc
    >>> file = files("mcfarm.jobs.starter") / "job.toml"
    >>> found = mc.compare(*(mc.read_job(file, paths=1024, seed=seed).run() for seed in (1, 2)))
    >>> found.inputs.values.tolist()
    [['simulation.seed', '1', '2', 'given']]
    >>> found.numbers.query("table == 'xva' and measure == 'cva'").status.tolist()
    ['within noise', 'within noise']
    """
    (first, earlier), (second, later) = _opened("before", before), _opened("after", after)
    currencies = [x.get("currency") or x.get("base_currency") for x in (first, second)]
    if all(currencies) and currencies[0] != currencies[1]:
        raise InputError(
            f"One result is in {currencies[0]} and the other in {currencies[1]}, so their amounts "
            "cannot be compared. Run both with one base currency."
        )
    numbers = changes.between(earlier, later)
    if numbers.empty:
        raise InputError(
            "The two results have no table in common. Compare two that the same command wrote."
        )
    inputs = pd.DataFrame(
        differences.between(first, second), columns=differences.Difference._fields
    )
    currency = currencies[0] or currencies[1]
    notes = [f"Amounts are in {currency}. " * bool(currency) + "± is one standard error."]
    return Comparison(inputs, numbers, (*notes, *_notes(first, second, numbers)))


def _opened(name: str, given: Source) -> tuple[Document, xr.Dataset]:
    """Return a result's manifest and its Dataset."""
    if isinstance(given, Results):
        return given.provenance | {"settings": given.settings}, given.dataset()
    checks.instance(name, given, str | os.PathLike, "a folder of results, or a job's Results")
    return output.read(Path(given))


def _notes(first: Document, second: Document, numbers: pd.DataFrame) -> Iterator[str]:
    if not all("settings" in x for x in (first, second)):
        yield (
            "One result is from a release that did not record its settings. So only the files' "
            "hashes, the paths and the versions are compared among the inputs."
        )
    elif (one := differences.command_of(first)) != (other := differences.command_of(second)):
        yield (
            f"The first is from mcfarm {one} and the second from mcfarm {other}, so only what "
            "both hold is compared."
        )
    same = all(x in first and first[x] == second.get(x) for x in ("seed", "sampler", "paths"))
    if same and (numbers.status == WITHIN).any():
        yield (
            "Both runs have the same seed and paths, so most of their noise cancels. On one grid, "
            "a change that is within noise still comes from the inputs, and not from a new draw."
        )
    for word, own, theirs in (
        ("A new warning", second, first),
        ("A warning is gone", first, second),
    ):
        for warning in own.get("warnings", ()):
            if warning not in theirs.get("warnings", ()):
                yield f"{word}: {warning}"


def _tables(moved: pd.DataFrame, most: int | None) -> Iterator[summary.Section]:
    """Changes beyond noise come first in each, and the largest first among those."""
    for name, title in _TITLES.items():
        if (rows := moved[moved.table == name]).empty:
            continue
        sizes = rows.change.fillna(rows.before).fillna(rows.after).abs()
        order = rows.assign(rank=rows.status.map(_RANKS), size=-sizes).sort_values(["rank", "size"])
        title += f": the first {most} of {len(rows):,}" if most and len(rows) > most else ""
        rows = order.iloc[:most]
        labels = [x for x in ("name", "case", "measure", "factor") if (rows[x] != "").any()]
        style = display.style_for(rows[["before", "after"]].abs().max(axis=None))
        columns = {x: _texts(rows[x]) for x in labels}
        for x, errors in (("before", 0), ("after", 0), ("change", rows.stderr.fillna(0.0))):
            pairs = rows.assign(error=errors)[[x, "error"]].to_numpy()
            columns[x] = ["" if pd.isna(a) else display.estimate(a, b, style) for a, b in pairs]
        yield summary.Section(title, "", columns | {"status": _texts(rows.status)}, len(labels))


def _texts(column: pd.Series) -> list[str]:
    return [printable(str(x)) for x in column]
