"""The command line. Bad input exits with 2, and a run that fails with 1."""

import gc
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import mcfarm
from mcfarm.errors import InputError, SimulationError, printable

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mcfarm {mcfarm.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A distributed Monte Carlo farm for interest rates."""


@app.command()
def run(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the results as JSON, and nothing else.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write CSV tables and a Dataset to this folder."),
    ] = None,
    paths: Annotated[
        int | None, typer.Option(metavar="N", help="Override the job's number of paths.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Override the job's seed.")] = None,
    block_size: Annotated[int | None, typer.Option(metavar="N", help="Paths in a task.")] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Run on a local cluster of N processes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on a dask scheduler.")
    ] = None,
) -> None:
    """Price a job's trades, and compute its exposures and XVAs."""
    with _importing():
        from mcfarm.jobs import output, summary
        from mcfarm.jobs.job import read_job

    with _reported():
        if workers and scheduler:
            raise InputError("--workers starts a cluster and --scheduler uses one. Give only one.")
        ready = read_job(job, paths=paths, seed=seed, block_size=block_size)
        if out:
            output.check_destination(out)
        with _where(workers, scheduler):
            results = ready.run(progress=sys.stderr.isatty())
        # Print first, so that a full disk does not cost the run.
        if as_json:
            print(json.dumps(results.to_dict(), allow_nan=False))
        else:
            summary.show(results)
        if out:
            try:
                results.write(out)
            except (OSError, InputError) as error:
                raise SimulationError(f"Nothing was written to {out}: {error}") from None
            _say(f"Wrote {out}")


def _where(workers: int | None, scheduler: str | None) -> AbstractContextManager[Any]:
    from mcfarm.farm import cluster

    if scheduler:
        return cluster.connect(scheduler)
    return cluster.local_cluster(workers) if workers else nullcontext()


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextmanager
def _importing() -> Iterator[None]:
    """Import late, so that --help is quick, and spare the collector from scanning the modules."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _reported() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
        try:
            yield
        except (InputError, SimulationError) as error:
            _say(f"Error: {error}")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
