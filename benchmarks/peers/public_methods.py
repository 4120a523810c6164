"""One run on a problem of otbenchmark: ours, or one of OpenTURNS's three methods, on the same number of calls."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.harness.runs import Job, Row, peer_row, timed
from benchmarks.problems.public_suite import calls_so_far, limit_state, problems

# The settings that each method's best is chosen from, for each problem.
PEER_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "Subset sampling": [{"kept": kept, "spread": spread} for kept in (0.1, 0.2, 0.5) for spread in (1.0, 2.0)],
    "FORM with importance sampling": [
        {"solver": solver, "offset": offset} for solver in ("AbdoRackwitz", "Cobyla") for offset in (0.0, 0.5)
    ],
    "Cross-entropy": [{"kept": kept} for kept in (0.1, 0.3, 0.5)],
}
PILOT_SIZE = 1_000
MAX_STAGES = 50  # cross-entropy never ends where it cannot choose between modes


def _sized(algorithm: Any, size: int) -> Any:
    algorithm.setBlockSize(size)
    algorithm.setMaximumOuterSampling(1)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    return algorithm.getResult()


def _event(ot: Any, name: str, size: int) -> Any:
    """The problem's own, but it raises after MAX_STAGES of that size."""
    event, limit = problems()[name].getEvent(), calls_so_far(name) + MAX_STAGES * size

    def function(inputs: Any) -> Any:
        if calls_so_far(name) >= limit:
            raise RuntimeError("Too many stages.")
        return event.getFunction()(np.asarray(inputs))

    limited = ot.PythonFunction(event.getAntecedent().getDimension(), 1, func_sample=function)
    output = ot.CompositeRandomVector(limited, event.getAntecedent())
    return ot.ThresholdEvent(output, event.getOperator(), event.getThreshold())


def _subset(ot: Any, name: str, size: int, kept: float, spread: float) -> Any:
    algorithm = ot.SubsetSampling(problems()[name].getEvent())
    algorithm.setConditionalProbability(kept)
    algorithm.setProposalRange(spread)
    return _sized(algorithm, size // 10 * 10)


def _cross_entropy(ot: Any, name: str, size: int, kept: float) -> Any:
    return _sized(ot.StandardSpaceCrossEntropyImportanceSampling(_event(ot, name, size), kept), size)


def _form(ot: Any, name: str, calls: int, solver: str, offset: float) -> Any:
    """The search starts `offset` deviations from the mean. Its calls are charged, and its gradients are free."""
    event, before = problems()[name].getEvent(), calls_so_far(name)
    search = getattr(ot, solver)()
    search.setMaximumCallsNumber(calls // 5)
    search.setMaximumIterationNumber(calls // 5)
    search.setMaximumConstraintError(1e-2)  # a rough design point serves as well
    search.setCheckStatus(False)
    inputs = event.getAntecedent().getDistribution()
    form = ot.FORM(search, event, inputs.getMean() + inputs.getStandardDeviation() * offset)
    form.run()
    return _sized(ot.PostAnalyticalImportanceSampling(form.getResult()), calls - (calls_so_far(name) - before))


STAGED: dict[str, Callable[..., Any]] = {"Subset sampling": _subset, "Cross-entropy": _cross_entropy}


@cache
def _n_stages(ot: Any, name: str, method: str, **options: Any) -> int:
    """From a pilot that is not charged, so that the method can spend just its budget."""
    ot.RandomGenerator.SetSeed(0)
    before = calls_so_far(name)
    STAGED[method](ot, name, PILOT_SIZE, **options)
    return max(1, round((calls_so_far(name) - before) / PILOT_SIZE))


def _peer(job: Job) -> Row:
    """A method that raises has estimated 0, as in the package's own tables."""
    import openturns as ot

    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    start, before = time.perf_counter(), calls_so_far(job.problem)
    try:
        size = job.episodes
        if job.algorithm in STAGED:
            size //= _n_stages(ot, job.problem, job.algorithm, **job.options)
        ot.RandomGenerator.SetSeed(job.seed)
        start, before = time.perf_counter(), calls_so_far(job.problem)
        result = STAGED.get(job.algorithm, _form)(ot, job.problem, size, **job.options)
        value, error, raised = result.getProbabilityEstimate(), result.getStandardDeviation(), False
    except (RuntimeError, TypeError):
        value, error, raised = 0.0, 0.0, True
    return peer_row(job, value, error, start, not raised) | {"n_calls": calls_so_far(job.problem) - before}


def measure(job: Job) -> Row:
    if job.algorithm in PEER_SETTINGS:
        return _peer(job)
    before = calls_so_far(job.problem)
    _, row = timed(job, partial(limit_state, job.problem))
    return row | {"n_calls": calls_so_far(job.problem) - before}
