"""OpenTURNS's subset sampling on our problems, as a function of standard normals that runs a whole batch at once."""

import math
import time
from typing import Any

import numpy as np
from scipy import special

from benchmarks.harness.runs import Job, Row, peer_row
from benchmarks.problems.suite import PROBLEMS
from rare_gym.common.extras import require
from rare_gym.envs.pendulum import MAX_START_ANGLE, MAX_START_SPEED


class Model:
    """Subset sampling gets the pendulum's start as two more inputs, an advantage that our methods lack."""

    def __init__(self, name: str) -> None:
        self.env: Any = PROBLEMS[name].make().unwrapped
        self._sigma, self._width = getattr(self.env, "sigma", 1.0), self.env.action_space.shape[0]
        self._n_start = 2 if name == "continuous" else 0
        self._horizon = getattr(self.env, "horizon", 1)
        self.dimension = self._n_start + self._horizon * self._width
        self.n_episodes = self.n_steps = 0

    def __call__(self, sample: Any) -> np.ndarray:
        normals = np.asarray(sample)
        states, scores, running = (
            self.env.start(np.zeros(len(normals))),
            np.zeros(len(normals)),
            np.arange(len(normals)),
        )
        if self._n_start:
            states[:, 1:] = special.erf(normals[:, :2] / math.sqrt(2)) * (MAX_START_ANGLE, MAX_START_SPEED)
        actions = self._sigma * normals[:, self._n_start :].reshape(len(normals), self._horizon, self._width)
        self.n_episodes += len(normals)
        for step in range(self._horizon):
            self.n_steps += len(running)
            states, rewards, ended = self.env.advance(states, actions[running, step])
            scores[running] += rewards
            states, running = states[~ended], running[~ended]
        return scores[:, None]


def measure(job: Job) -> Row:
    ot = require("openturns", "benchmarks")
    ot.RandomGenerator.SetSeed(job.seed)
    ot.TBB.Disable()
    start, model = time.perf_counter(), Model(job.problem)
    function = ot.PythonFunction(model.dimension, 1, func_sample=model)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(model.dimension)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), model.env.failure_threshold))
    algorithm.setConditionalProbability(job.options["conditional_probability"])
    algorithm.setProposalRange(job.options["proposal_range"])
    # It is told how many levels it will need, so that it can spend just the budget.
    n_levels = math.ceil(math.log(PROBLEMS[job.problem].truth) / math.log(job.options["conditional_probability"]))
    algorithm.setBlockSize(job.episodes // n_levels // 10 * 10)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    result = algorithm.getResult()
    row = peer_row(job, result.getProbabilityEstimate(), result.getStandardDeviation(), start)
    return row | {"n_episodes": model.n_episodes, "n_steps": model.n_steps}
