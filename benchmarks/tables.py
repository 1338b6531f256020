"""Reading a large book, and refusing files that are too large."""

import io
import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
from harness import best, cores, output, report, timed
from pyarrow import parquet

import mcfarm as mc

SETS = pd.DataFrame({"id": [f"C{n}" for n in range(500)], "hazard_rate": 0.02, "recovery": 0.4})
REFUSAL = """
import json, pathlib, sys, mcfarm as mc, pandas as pd
try:
    mc.read_book(sys.argv[1], pd.DataFrame({"id": ["C1"], "hazard_rate": [0], "recovery": [0]}))
except mc.InputError as error:
    peak = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps([str(error), int(peak) * 1024 / 1e6]))
"""


def swaps(count):
    rng = np.random.default_rng(1)
    starts = pd.Timestamp("2026-02-01") + pd.to_timedelta(rng.integers(0, 2000, count), "D")
    ends = starts + pd.to_timedelta(rng.integers(400, 9000, count), "D")
    return pd.DataFrame(
        {
            "id": [f"T{n}" for n in range(count)],
            "netting_set": rng.choice(SETS.id, count),
            "type": "swap",
            "side": rng.choice(["payer", "receiver"], count),
            "start": starts.date,
            "end": ends.date,
            "notional": rng.integers(10**5, 10**8, count),
            "fixed_rate": rng.uniform(0, 0.05, count).round(7),
            "fixed_frequency": "1Y",
            "fixed_day_count": "30E/360",
            "index": "EURIBOR-6M",
        }
    )


def reading():
    table = swaps(100_000)
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("csv", "parquet", "excel"):
            file = Path(folder, "trades.xlsx" if kind == "excel" else f"trades.{kind}")
            getattr(table, f"to_{kind}")(file, index=False)
            seconds, book = best(lambda file=file: mc.read_book(file, SETS), repeats=2)
            read = sum(x.notional for each in book.values() for x in each.trades.values())
            assert read == table.notional.sum()
            report(f"100,000 trades from {file.suffix[1:]}", f"{seconds:.1f} s")


def _workbook(file, rows):
    book, plain = openpyxl.Workbook(), io.BytesIO()
    book.active.append(list(swaps(1)))
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))


def _numbered_rows(count):
    row = "".join(f'<c r="{column}{{0}}"><v>1</v></c>' for column in "ABCDEFGHIJK")
    return "".join(f'<row r="{n}">{row.format(n)}</row>' for n in range(2, count + 2)).encode()


def _repeated(count):
    return swaps(1).iloc[np.zeros(count, int)]


TOO_LARGE = {
    "a CSV file of 1,000,001 rows": lambda x: _repeated(1_000_001).to_csv(x, index=False),
    "a CSV file of 200 million commas": lambda x: x.write_bytes(b"," * 200_000_000),
    "a workbook of 1,000,001 rows": lambda x: _workbook(x, _numbered_rows(1_000_001)),
    "a workbook that unpacks 300 times": lambda x: _workbook(
        x, (b"<row>" + b"<c><v>1</v></c>" * 11 + b"</row>") * 900_000
    ),
    "a Parquet file of 200 million cells": lambda x: parquet.write_table(
        pa.table(dict.fromkeys(map(str, range(200)), pa.array(np.ones(10**6)))), x
    ),
    "a Parquet file of one trade a million times": lambda x: _repeated(10**6).to_parquet(
        x, index=False
    ),
}


def refusals():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "trades")
        for name, write in TOO_LARGE.items():
            write(file)
            seconds, said = timed(lambda: output(sys.executable, "-c", REFUSAL, file))
            message, megabytes = json.loads(said)
            assert str(file) in message
            figure = f"{seconds:.1f} s and {megabytes:.0f} MB, as a whole process"
            report(f"Refusing {name}", figure, "5 s and 1 GB", seconds < 5 and megabytes < 1000)


# Prints the seconds of the call, and the process's peak in MB.
SCENARIOS = """
import json, sys, time
from pathlib import Path
import numpy as np, mcfarm as mc
model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
simulation = mc.Simulation(model, np.arange(1, 100) / 2, paths=int(sys.argv[2]) // 100,
                           rate_tenors=["1Y", "5Y", "10Y", "30Y"])
mc.write_scenario_table(simulation.replace(paths=1), sys.argv[1])
start = time.perf_counter()
mc.write_scenario_table(simulation, sys.argv[1])
peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
print(json.dumps([time.perf_counter() - start, peak]))
"""


def scenario_tables():
    with tempfile.TemporaryDirectory() as folder, cores(1):

        def written(name, rows):
            return timed(
                lambda: json.loads(
                    output(sys.executable, "-c", SCENARIOS, Path(folder, name), rows)
                )
            )

        whole, (seconds, few) = written("s.parquet", 10**6)
        _, (_, many) = written("s.parquet", 10**7)
        _, (as_csv, _) = written("s.csv", 10**6)
    figure = f"{seconds:.1f} s, or {whole:.1f} s as a process; CSV {as_csv:.1f} s"
    report("A million rows of 12 columns, as Parquet", figure, "5 s", whole < 5)
    figure = f"{few:.0f} MB, and {many:.0f} MB at ten million rows"
    report("Their peak", figure, "flat to 10%", many <= 1.1 * few)
