"""Runs metrics on a book, wherever dask would."""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import xarray as xr

from mcfarm.core import answers
from mcfarm.engine.metric import Metric
from mcfarm.engine.plan import BlockPlan, finalize, training
from mcfarm.engine.request import Estimates, Request, Scenario
from mcfarm.farm import runner
from mcfarm.farm.runner import Summaries
from mcfarm.simulation import heavy_tails, step_bias
from mcfarm.simulation.planner import PathPlanner
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.resolved_book import ResolvedBook


def run(
    simulation: Simulation,
    book: ResolvedBook,
    metrics: Sequence[Metric],
    *,
    label: str = "Valuation",
    progress: bool | None = None,
) -> list[xr.Dataset]:
    """Value a book in one pass over the simulation's paths, and return each metric's result."""
    request = _of_metrics(simulation._planner, book, metrics)
    warn_of_errors(request, simulation.paths)
    (estimates,) = estimate([request], simulation.paths, label, progress)
    return _datasets(request, metrics, estimates, simulation.paths)


def estimate(
    requests: Sequence[Request], paths: int, label: str, progress: bool | None
) -> list[Estimates]:
    """Run several requests in one graph, and return each one's estimates."""
    works = []
    for request in requests:
        planner = request.scenarios[0].planner
        for task, plan in zip(request.tasks, request.plans(), strict=True):
            finish = partial(finalize, task.reductions, planner.sampler)
            works.append(runner.Work(plan, planner.block_size(paths, task.work), finish))
    results = iter(runner.run(works, range(paths), label, progress))
    return [request.gathered(list(islice(results, len(request.tasks)))) for request in requests]


def warn_of_errors(request: Request, paths: int) -> None:
    """Warn where the standard errors of so many paths would not cover a request's errors."""
    for _, planner, estimators in request.paths:
        means = [x for x in estimators if x.reduction and x.reduction.linear]
        # Estimators that have no horizon of their own share one, which is slow to find.
        kinds = {type(x).horizon: x for x in means if request.estimators[x]}
        horizons = [x.horizon(request.book) for x in kinds.values()]
        if time := max((time for time, _ in horizons), default=0.0):
            heavy_tails.warn(planner, paths, time, max(maturity for _, maturity in horizons))
            step_bias.warn(planner, paths, time)


class Rounds:
    """A run that can be given more paths. So that its plans last, they are made on the client."""

    def __init__(self, planner: PathPlanner, book: ResolvedBook, metrics: Sequence[Metric]) -> None:
        self._planner, self._metrics = planner, metrics
        self.request = request = _of_metrics(planner, book, metrics)
        calls = training([paths for task in request.tasks for paths in task.path_sets])
        trained = dict(zip(calls, runner.call_all(list(calls.values())), strict=True))
        self._plans = [BlockPlan.of(task, trained) for task in request.tasks]
        self._summaries: list[Summaries] = []
        self._done = 0

    def up_to(self, paths: int, label: str, progress: bool | None) -> list[xr.Dataset]:
        """Run the paths that are new, and return each metric's result on all of them."""
        new, works = range(self._done, paths), []
        for task, plan in zip(self.request.tasks, self._plans, strict=True):
            work = task.work + sum(generator.plan.work for generator, _ in plan.generators)
            works.append(runner.Work(plan, self._planner.block_size(len(new), work)))
        summaries = runner.run(works, new, label, progress)
        if self._done:
            summaries = list(map(Summaries.merge, self._summaries, summaries))
        self._summaries, self._done = summaries, paths
        pairs = zip(self._plans, summaries, strict=True)
        results = [finalize(plan.reductions, plan.sampler, merged) for plan, merged in pairs]
        return _datasets(self.request, self._metrics, self.request.gathered(results), paths)


def _of_metrics(planner: PathPlanner, book: ResolvedBook, metrics: Sequence[Metric]) -> Request:
    return Request(book, dict.fromkeys(metrics, book.sets), [Scenario(planner)])


def _datasets(
    request: Request, metrics: Sequence[Metric], estimates: Estimates, paths: int
) -> list[xr.Dataset]:
    attributes = request.scenarios[0].planner.attributes | {"paths": paths}
    datasets = [metric.finalize(request.book, estimates[0][metric]) for metric in metrics]
    for metric, dataset in zip(metrics, datasets, strict=True):
        dataset.attrs.update(attributes)
        answers.labelled(dataset, request.book.currency, prefix=metric.PREFIX)
    return datasets
