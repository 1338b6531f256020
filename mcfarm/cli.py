"""The command line. Bad input exits with 2, a run that fails with 1, and Ctrl-C with 130."""

import atexit
import gc
import json
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import mcfarm
from mcfarm.core import console, memory, notices
from mcfarm.errors import InputError, SimulationError, printable

if TYPE_CHECKING:  # These load NumPy, dask and pydantic, which --help does not need.
    from mcfarm.jobs.job import Job
    from mcfarm.jobs.results.results import Results

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _option(metavar: str, text: str, panel: str = "Options") -> object:
    return Option(metavar=metavar, help=text, rich_help_panel=panel)


Writer = Callable[[Path], None]
JobFile = Annotated[Path, Argument(metavar="JOB.toml", help="The job file.")]
Json = Annotated[bool, Option("--json", help="Print the results as JSON, and nothing else.")]
Out = Annotated[
    Path | None, _option("DIR", "Write CSV tables, a Dataset and a report to this folder.")
]
Checkpoint = Annotated[
    Path | None, _option("DIR", "Save progress here, and resume from it. By default, beside --out.")
]
Paths = Annotated[int | None, _option("N", "Override the job's number of paths.", "Paths")]
Seed = Annotated[int | None, _option("N", "Override the job's seed.", "Paths")]
BlockSize = Annotated[int | None, _option("N", "Paths in a task.", "Paths")]
Workers = Annotated[int | None, _option("N", "Run on a local cluster of N processes.", "Cluster")]
Scheduler = Annotated[
    str | None, _option("ADDRESS", "Run on a dask scheduler: its address or its file.", "Cluster")
]
Tls = Annotated[
    Path | None, _option("DIR", "The certificates for a scheduler at tls://.", "Cluster")
]
Wait = Annotated[
    float | None, _option("SECONDS", "Fail if there is no worker for this long.", "Cluster")
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mcfarm {mcfarm.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A distributed Monte Carlo farm for interest rates."""


@app.command()
def init(folder: Annotated[Path, Argument(metavar="DIR", help="A folder for the job.")]) -> None:
    """Write a commented job that works, with illustrative tables."""
    import shlex

    from mcfarm.jobs import starter

    with _reported():
        starter.write(folder)
    console.say(f"Wrote a job. Run it with: mcfarm run {shlex.quote(str(folder / 'job.toml'))}")


@app.command()
def check(job: JobFile, as_json: Json = False, paths: Paths = None) -> None:
    """List every problem in a job and all that its tables skip, and estimate its size."""
    with _reported(notes=True):
        loaded = _read(job, paths=paths)
        from mcfarm.jobs import estimate

        if as_json:
            console.show(json.dumps({"bytes": estimate.sizes(loaded), **estimate.findings(loaded)}))
        else:
            console.show(printable("\n".join(estimate.describe(loaded))))


def _valuation(name: str, summary: str) -> None:
    """Add the command that calls a Job's method of this name."""

    @app.command(name, help=summary)
    def command(
        job: JobFile,
        as_json: Json = False,
        out: Out = None,
        checkpoint: Checkpoint = None,
        paths: Paths = None,
        seed: Seed = None,
        block_size: BlockSize = None,
        workers: Workers = None,
        scheduler: Scheduler = None,
        tls: Tls = None,
        wait: Wait = None,
    ) -> None:
        with _reported():
            listed, forked = bool(out) and name == "run", _prepared(name, workers)
            loaded = _read(job, out, listed, paths=paths, seed=seed, block_size=block_size)
            loaded._need_trades()
            if out and checkpoint and checkpoint.resolve().is_relative_to(out.resolve()):
                raise InputError("--checkpoint is inside --out, which is replaced. Move it out.")
            if out and not checkpoint:
                checkpoint = out.resolve().with_name(f"{out.resolve().name}.checkpoint")
            with _cluster(loaded, workers, scheduler, tls, wait, forked):
                results = getattr(loaded, name)(checkpoint=checkpoint)
                if results._checkpoint and results._checkpoint.restored:
                    count = results._checkpoint.restored
                    console.say(f"Resumed {count:,} saved parts from {checkpoint}")
                # The results are saved before the cluster closes, which can fail or be slow.
                _save_and_print(results, as_json, {out: results.write})


_valuation("run", "Price a job's trades, and compute its exposures and XVAs.")
_valuation("risk", "Compute the deltas, vegas and credit deltas of a job's prices and XVAs.")


@app.command()
def compare(
    before: Annotated[Path, Argument(metavar="A", help="A folder of results.")],
    after: Annotated[Path, Argument(metavar="B", help="Another. Changes are B less A.")],
    as_json: Json = False,
    every: Annotated[bool, Option("--all", help="Show every change, however many.")] = False,
) -> None:
    """Show what changed between two results, and which changes are beyond noise."""
    with _reported():
        from mcfarm.jobs.results import summary

        found = mcfarm.compare(before, after)
        if as_json:
            console.show(json.dumps(found.to_dict(), allow_nan=False))
        else:
            shown = found._sections(None) if every else found._sections()
            console.show(summary.as_text(shown, terminal=True))


@app.command()
def calibrate(
    job: JobFile,
    as_json: Json = False,
    out: Out = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Save the fitted model.")] = None,
    paths: Paths = None,
    seed: Seed = None,
    block_size: BlockSize = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    tls: Tls = None,
    wait: Wait = None,
) -> None:
    """Fit a job's model to its quotes."""
    with _reported():
        loaded = _read(job, out, paths=paths, seed=seed, block_size=block_size)
        from mcfarm.jobs.config import model_file

        if save:
            model_file.check_destination(save)
        with _cluster(loaded, workers, scheduler, tls, wait), notices.recorded() as warned:
            fit = loaded.calibrate()
            results = loaded._results(warned, calibration=fit)
            model = {save: partial(model_file.save_model, fit.model)} if fit.converged else {}
            _save_and_print(results, as_json, {out: results.write} | model)
        if not fit.converged:
            raise SimulationError(fit.message + " No model was saved." * bool(save or out))


@app.command()
def scenarios(
    job: JobFile,
    out: Annotated[
        str,
        Option(
            metavar="NAME",
            help="NAME.csv, NAME.parquet, or a folder for a zarr store. It may be a URL.",
        ),
    ],
    as_json: Json = False,
    dtype: Annotated[str | None, Option(help="float64 or float32.")] = None,
    variables: Annotated[str | None, Option(help="Such as deflator,zero_rate.")] = None,
    paths: Paths = None,
    seed: Seed = None,
    block_size: BlockSize = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    tls: Tls = None,
    wait: Wait = None,
) -> None:
    """Write a job's paths to a table, or to a zarr store that can be resumed and extended."""
    with _reported() as warned:
        loaded = _read(job, paths=paths, seed=seed, block_size=block_size)
        if out.startswith("memory://"):
            raise InputError("A store in memory would end with this command. Name a folder.")
        options = {"dtype": dtype, "variables": variables and variables.replace(",", " ").split()}
        from mcfarm.analytics.scenarios import tables

        write = _write_table if tables.is_table(out) else _write_store
        with _cluster(loaded, workers, scheduler, tls, wait):
            about, text = write(loaded, out, {key: x for key, x in options.items() if x})
        console.show(json.dumps(about | {"warnings": warned}) if as_json else printable(text))


def _write_table(
    job: "Job", out: str, options: Mapping[str, object]
) -> tuple[dict[str, object], str]:
    from mcfarm.core import checks

    table = job.write_scenario_table(out, **options)
    text = f"{out} holds {table.rows:,} rows of {checks.some(table.columns, 40)}."
    return table._asdict(), text


def _write_store(
    job: "Job", out: str, options: Mapping[str, object]
) -> tuple[dict[str, object], str]:
    cube = job.write_scenarios(out, **options)
    variables = sorted(map(str, cube))
    text = (
        f"The zarr store {out} holds {', '.join(variables)} on {cube.sizes['path']:,} paths and "
        f"{cube.sizes['time']:,} times. Blocks computed now: {cube.blocks_computed:,}."
    )
    return {"variables": variables, "sizes": dict(cube.sizes), **cube.attrs}, text


@app.command()
def martingale(
    store: Annotated[str, Argument(metavar="STORE", help="A store of scenarios, or a JOB.toml.")],
    as_json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    tls: Tls = None,
    wait: Wait = None,
) -> None:
    """Test whether scenarios reprice today's curve. Exits with 1 if they do not."""
    with _reported() as warned:
        job = _read(Path(store)) if store.endswith(".toml") else None
        from mcfarm.analytics.scenarios import tables
        from mcfarm.jobs.results import summary

        if Path(store).is_file() and tables.is_table(store):
            raise InputError(f"{store} is a table. To test its paths, name the job that wrote it.")
        with _cluster(job, workers, scheduler, tls, wait):
            report = mcfarm.martingale_report(job.calibrated()._cube()[0] if job else store)
        tests = report.to_dataframe()[
            [*["currency"] * ("currency" in report.coords), "kind", "time", "maturity", *report]
        ]
        if as_json:
            rows = json.loads(tests.to_json(orient="records", double_precision=15))
            outcome = {"passed": bool(report.passed), "tests": rows, "warnings": warned}
            console.show(json.dumps(report.attrs | outcome))
        else:
            console.show(summary.as_text([summary.martingales(tests, report.attrs)], terminal=True))
        raise typer.Exit(0 if report.passed else 1)


@app.command()
def certificates(
    folder: Annotated[Path, Argument(metavar="DIR", help="A new folder for the keys.")],
    days: Annotated[int, Option(help="How long they are valid.")] = 365,
) -> None:
    """Make certificates with which a scheduler, its workers and its clients know each other."""
    from mcfarm.farm.clusters import certificates

    with _reported(), _writing(folder):
        certificates.write(folder, days)


def _read(
    job: Path, out: Path | None = None, listed: bool = False, **overrides: int | None
) -> "Job":
    """Read a job whose cash flows may be `listed`, and check that `out` can take its results.

    The library is imported only here, so that --help is quick. Importing creates many objects that
    never become garbage, so the collector is kept from scanning them, now and at exit.
    """
    gc.disable()
    try:
        from mcfarm.jobs import reader
        from mcfarm.jobs.results import output
    finally:
        gc.freeze()
        gc.enable()
    gc.set_threshold(50_000)  # numba and xarray import as much again on first use
    atexit.register(gc.freeze)
    loaded = reader.read(job, overrides, statements=listed)
    if out:
        output.check_destination(out)
    return loaded


def _prepared(command: str, workers: Workers) -> dict[str, str]:
    """Start on the imports of a valuation's local workers, if it has any."""
    from mcfarm.farm.clusters import forks

    tasks = "mcfarm.jobs.one_pass" if command == "run" else "mcfarm.analytics.risk.revaluation"
    return forks.prepare([tasks, "mcfarm.trades"]) if workers else {}


@contextmanager
def _cluster(
    job: "Job | None",
    workers: Workers,
    scheduler: Scheduler,
    tls: Tls,
    wait: Wait,
    configuration: Mapping[str, str] | None = None,
) -> Iterator[None]:
    """Open the cluster that --workers or --scheduler names, or else the job's, if it has one."""
    import dask

    from mcfarm.farm.clusters import launch

    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler uses one. Give only one.")
    settings = job._cluster() if job and workers is None and scheduler is None else {}
    if scheduler is not None:
        settings = {"kind": "scheduler", "address": scheduler}
    if workers is not None:
        settings = {"kind": "local", "workers": workers}
    extras = {key: x for key, x in (("tls", tls), ("wait_seconds", wait)) if x is not None}
    if extras and not settings:
        raise InputError("--tls and --wait are for a cluster. Give --scheduler too.")
    settings.update(extras)
    with ExitStack() as stack:
        if settings:
            import distributed  # noqa: F401  # Imported later, its defaults would go with ours.

            stack.enter_context(dask.config.set(configuration))
            stack.enter_context(launch.cluster(**settings))
        yield


def _save_and_print(
    results: "Results", as_json: bool, writers: Mapping[Path | None, Writer]
) -> None:
    """Write to each path that was given, and then print. No failure keeps the rest from running."""
    from mcfarm.jobs.results import summary

    wanted, failures = {path: x for path, x in writers.items() if path}, []
    for path, write in wanted.items():
        try:
            with _writing(path):
                write(path)
        except Exception as error:
            known = isinstance(error, InputError | SimulationError)
            failures.append(str(error) if known else f"Nothing was written to {path}: {error!r}")
    try:
        if as_json:
            console.show(json.dumps(results.to_dict(), allow_nan=False))
        else:  # standard error has had the warnings
            shown = [x for x in results._sections() if x.title != summary.WARNINGS]
            console.show(summary.as_text(shown, terminal=True))
    except console.ClosedPipeError:
        if not wanted:
            raise
    except Exception as error:
        failures.append(f"The results could not be printed. {error}")
    if failures:
        kept = results._checkpoint and results._checkpoint.folder.exists()
        resume = " The same command resumes from the checkpoint." * bool(kept)
        raise SimulationError("\n".join(failures) + resume)
    if results._checkpoint:
        results._checkpoint.discard()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SimulationError(f"Nothing was written to {path}: {error}") from None
    console.say(f"Wrote {path}")


@contextmanager
def _reported(notes: bool = False) -> Iterator[list[str]]:
    """Turn errors into messages and exit codes, and yield the warnings as they come."""
    said = set[str]()

    def warn(message: Warning | str, *_: object, **__: object) -> None:
        # The command reports a failed fit as an error.
        if not str(message).startswith("The fit failed") and str(message) not in said:
            said.add(str(message))
            console.say(f"Warning: {message}")

    console.prepare()
    # A batch system stops a job with SIGTERM. That should close a cluster as Ctrl-C does.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with warnings.catch_warnings(), notices.recorded() as warned:
        warnings.showwarning = warn
        try:
            memory.fit_ulimit()
            yield warned
        except console.ClosedPipeError:
            raise typer.Exit(1) from None
        except (InputError, SimulationError) as error:
            for note in getattr(error, "__notes__", ()) if notes else ():
                console.say(note)
            console.say(f"Error: {error}")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt:
            console.say("Stopped. A store or a checkpoint keeps what was finished.")
            raise typer.Exit(130) from None
        except Exception as error:
            if not memory.is_exhaustion(error):
                raise
            console.say(f"Error: {memory.exhausted()}")
            raise typer.Exit(1) from None
        finally:
            signal.signal(signal.SIGTERM, before)
