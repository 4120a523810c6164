"""The problems of `fixtures/*_v2.zip`. Never change them: the files stand for what users have saved.

As a script, with the library of commit aade738, it wrote those files and what that release read from them.
"""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

import algorithms
from rare_gym import ActionNoise, ActionSlip, AdversarialWrapper, Correlated, LimitState, ObservationNoise

FIXTURES = Path(__file__).parent / "fixtures"
sf = stats.norm.sf


class Tally(gym.Env):
    """Adds up its controls. It shows only zeros, and gives the total in its info."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, action_space, breaks_above=np.inf):
        self.action_space, self.breaks_above = action_space, breaks_above

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.total = 0.0
        return np.zeros(1), {}

    def step(self, control):
        self.total += float(np.sum(control))
        if self.total > self.breaks_above:
            raise FloatingPointError("the solver diverged")
        return np.zeros(1), 0.0, False, False, {"total": self.total}


def tally(plant, controller, disturbance, threshold, horizon):
    return AdversarialWrapper(
        plant, controller, disturbance, lambda *step: step[3]["total"], threshold, "last", horizon
    )


def alarms():
    return tally(Tally(spaces.Discrete(2)), lambda obs: int(obs[0] > 1), ObservationNoise(stats.norm()), 2.5, 3)


def slips():
    return tally(Tally(spaces.Discrete(2)), lambda obs: 0, ActionSlip(0.1), 2.5, 3)


def biased():
    noises = [ActionNoise(stats.norm(), once_per_episode=True), ActionNoise(stats.norm())]
    return tally(Tally(Tally.observation_space), np.zeros_like, noises, 2.5 * 6**0.5, 2)


def fragile(breaks_above=4.5):
    return tally(Tally(Tally.observation_space, breaks_above), np.zeros_like, ActionNoise(stats.norm()), 2.0, 2)


def summed(nominal, limit):
    return LimitState(lambda x: limit - x.sum(axis=1), nominal, vectorized=True)


def correlated():
    return summed(Correlated([stats.norm(), stats.norm(0, 2)], [[1, 0.5], [0.5, 1]]), 3 * 7**0.5)


def covariance():
    return summed(stats.multivariate_normal([0, 0], [[1, 1], [1, 4]]), 3 * 7**0.5)


def measurements():
    return summed([stats.rv_discrete(values=(np.arange(300) / 300, np.full(300, 1 / 300)))], 0.951)


def walk(**keywords):
    return gym.make("AdversarialWalk-v0", horizon=2, failure_threshold=2.5, **keywords)


pendulum = partial(gym.make, "AdversarialPendulumContinuous-v0", failure_threshold=0.25, horizon=5)
# The algorithm, the problem, its probability where a closed form gives it, and options.
RUNS = {
    "starts": ("PGAIS", pendulum, None, {}),
    "controls": ("PGAIS", alarms, sf(1) ** 3, {}),
    "routes": ("PGAIS", partial(walk, width=5), 2 * sf(2.5), {}),
    "table": ("PGAIS", slips, 0.05**3, {}),
    "held": ("PGAIS", biased, sf(2.5), {}),
    "correlated": ("PGAIS", correlated, sf(3), {}),
    "vb": ("VBAIS", walk, 2 * sf(2.5), {}),
    "paper": ("PGAIS", walk, 2 * sf(2.5), {"preset": "paper", "n_proposals": 2}),
    "covariance": ("CEM", covariance, sf(3), {}),
    "measurements": ("MonteCarlo", measurements, 14 / 300, {}),
    "crashed": ("MonteCarlo", fragile, sf(2**0.5), {"probe": False}),
}


def write(name):
    algorithm, make, _, options = RUNS[name]
    narrow = {"policy_kwargs": {"net_arch": [16, 16]}} if algorithm.endswith("AIS") else {}
    model = getattr(algorithms, algorithm)(env=make, seed=0, **narrow, **options)
    with suppress(FloatingPointError):
        model.learn(total_episodes=100_000 if name == "crashed" else 1_000)
    model.save(FIXTURES / f"{name}_v2.zip")
    failures = model.failures(3)
    observation = failures[0].observations[0]
    read = {
        "estimate": model.estimate().to_dict(),
        "seeds": [failure.seed for failure in failures],
        "spreads": [entry.spread for entry in model.sensitivity()],
        "observation": observation.tolist(),
        "action": model.predict(observation, deterministic=True)[0].tolist(),
    }
    (FIXTURES / f"{name}_v2.json").write_text(json.dumps(read, indent=1) + "\n")
    return model


def write_pickles():
    """Files that name the library's classes: a policy by itself, and a run with a policy of the user's own."""
    from algorithms.proposals.policies import ProposalPolicy

    class OwnPolicy(ProposalPolicy):
        pass

    model = algorithms.PGAIS(OwnPolicy, slips, seed=0, policy_kwargs={"net_arch": [16]}).learn(total_episodes=500)
    model.save(FIXTURES / "own_policy_v2.zip")
    model.policy.save(FIXTURES / "own_policy_v2.pth")


if __name__ == "__main__":
    for run in RUNS:
        write(run)
    write_pickles()
