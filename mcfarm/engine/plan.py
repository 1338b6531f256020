"""What a block of paths runs: draw, step, value, and summarise for each estimator."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import NamedTuple, Self

import numpy as np

from mcfarm.engine.metric import Estimator, Portion
from mcfarm.engine.reductions import Chunk, Reduction
from mcfarm.farm import blocks
from mcfarm.farm.runner import Summaries
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.models.paths import PathGenerator, SharedNormals
from mcfarm.products.binding import CurveSet
from mcfarm.products.contract import Option
from mcfarm.sampling.draws import Sampler
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation import continuation
from mcfarm.valuation.batch import Batch, Samples
from mcfarm.valuation.continuation import Continuation
from mcfarm.valuation.resolved_book import OptionId
from mcfarm.valuation.valuation import Valuation

TrainingId = tuple[int, int, OptionId]  # a PathSet's scenario and training, and the option


@dataclass(frozen=True, eq=False)
class PathSet:
    """One model's paths, and the portions of a task that are valued on them in one table."""

    scenario: int
    training: int  # equal for those of a scenario that can share their trained options
    planner: PathPlanner
    shift: CurveSet | None  # from the curves that the contracts are bound to, to the scenario's
    portions: dict[Estimator, list[Portion]]

    def bound(self) -> Self:
        """Return it with its contracts bound to its scenario's curves."""
        if not (shift := self.shift):
            return self
        portions = {
            estimator: [x._replace(netting_set=x.netting_set.shifted(shift)) for x in own]
            for estimator, own in self.portions.items()
        }
        return replace(self, shift=None, portions=portions)


class Task(NamedTuple):
    """What one plan values."""

    path_sets: list[PathSet]
    reductions: list[Reduction]  # one for each estimator of each path set, or none at all
    work: int  # about how many evaluations of exp it takes on a path


def finalize(reductions: Sequence[Reduction], sampler: Sampler, merged: Summaries) -> list[Matrix]:
    """Turn a task's summaries of all the paths into its estimates."""
    return [x.finalize(each, sampler) for x, each in zip(reductions, merged.parts, strict=True)]


def training(path_sets: Sequence[PathSet]) -> dict[TrainingId, Callable[[], Continuation]]:
    """Return the one call that trains each option, for all the times at which it is needed."""
    wanted: dict[TrainingId, tuple[PathPlanner, Option, list[Vector]]] = {}
    for paths in path_sets:
        for estimator, portions in paths.portions.items():
            for netting_set in (portion.netting_set for portion in portions):
                times = estimator.option_times(netting_set)
                for name, option in netting_set.options.items():
                    key = paths.scenario, paths.training, name
                    wanted.setdefault(key, (paths.planner, option, []))[2].append(times)
    return {
        key: partial(continuation.train, planner, option, needed)
        for key, (planner, option, times) in wanted.items()
        if len(needed := continuation.needed_times(option, np.concatenate(times)))
        or option.bermudan
        or option.embedded
    }


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """A pure function from a range of paths to a summary for each estimator."""

    generators: list[tuple[PathGenerator, list[Samples]]]
    reductions: list[Reduction]
    sampler: Sampler
    batch: int

    @classmethod
    def of(cls, task: Task, trained: Mapping[TrainingId, Continuation] | None = None) -> Self:
        """Plan a task. Its options are trained here, unless they have been."""
        # Not as a decorator: cloudpickle could not then send this along with a user's function.
        with buffers.reused():
            path_sets = [paths.bound() for paths in task.path_sets]
            if trained is None:
                trained = {key: train() for key, train in training(path_sets).items()}
            generators, batches = [], []
            for paths in path_sets:
                own = {
                    k[2]: x for k, x in trained.items() if k[:2] == (paths.scenario, paths.training)
                }
                valuation = Valuation(paths.planner, own)
                functions = [x.plan(valuation, portions) for x, portions in paths.portions.items()]
                table, averaged = valuation.table, bool(task.reductions)
                batches.append(min(x.batch(len(table)) for x in paths.portions))
                generator = table.generator(paths.planner, batches[-1], averaged)
                generators.append((paths.planner.weighted(generator), functions))
        return cls(generators, task.reductions, path_sets[0].planner.sampler, min(batches))

    def __call__(self, paths: range) -> Summaries:
        """Summarise the paths, a batch at a time."""
        chunks: list[list[Chunk]] = [[] for _ in self.reductions]  # [estimator, piece]
        with buffers.reused(self):
            for batch in blocks.split(paths, self.batch):
                for estimator, piece, samples in self.samples(batch):
                    own, reduction = chunks[estimator], self.reductions[estimator]
                    if piece == len(own):
                        own.append(reduction.chunk(len(samples), paths.start, self.sampler))
                    own[piece].add(samples)
        pairs = zip(self.reductions, chunks, strict=True)
        return Summaries([x.joined([chunk.summary() for chunk in own]) for x, own in pairs])

    def samples(self, paths: range) -> Iterator[tuple[int, int, Matrix]]:
        """Yield the numbers of an estimator and of one of its pieces, and that [quantity, path].

        Estimators take turns, so that they read a netting set's values while those are in the
        cache. Equal normals are drawn once.
        """
        normals: SharedNormals = {}
        users = Counter(generator.normals.fingerprint for generator, _ in self.generators)
        first = 0
        for generator, functions in self.generators:
            shared = users[generator.normals.fingerprint] > 1
            batch = Batch(paths, generator.observe(paths, normals if shared else None))
            found = (function(batch) for function in functions)
            pieces = [[x] if isinstance(x, np.ndarray) else x for x in found]
            for piece, turn in enumerate(zip_longest(*pieces)):
                for n, samples in enumerate(turn, first):
                    if samples is not None:
                        yield n, piece, samples * batch[-1:] if generator.mixture else samples
            first += len(functions)
            del batch, pieces  # or two tables would be in memory at once
