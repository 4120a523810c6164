"""The replicas that give the sensor benchmark its true values are the systems that it runs."""

import numpy as np
import pytest

from benchmarks.problems import replicas
from benchmarks.problems.by_name import SENSORS
from rare_gym.nominal import parse_nominal


class Told:
    """Stands in for a generator, to give a replica the wrapper's disturbance."""

    def __init__(self, noise):
        self.noise = noise[:, None]

    def laplace(self, *_):
        return self.noise[0]

    def normal(self, mean, _):
        return mean + self.noise[0]


@pytest.mark.parametrize("name", [name for name in SENSORS if name != "slipping"])
def test_a_replica_takes_the_same_steps(name, monkeypatch):
    """The slipping CartPole is left out: its replica draws a slip in another form."""
    monkeypatch.setattr(replicas, "_seen", lambda states, deviation, told: states[:4] + told.noise)
    env, replica, rng = SENSORS[name](), replicas.replica(name), np.random.default_rng(0)
    nominal = parse_nominal(env.nominal, env.observation_space, env.action_space)
    observed = env.reset(seed=0)[0][:-2]
    states = 0.0 * replica.start(1, rng).astype(np.float64)
    states[: len(observed), 0] = observed
    for noise in nominal.actions(nominal.sample(replica.horizon, rng)):
        observation, _, terminated, truncated, _ = env.step(noise)
        states = replica.step(states, Told(noise))
        assert states[: len(observed), 0] == pytest.approx(observation[:-2], abs=1e-4)
    assert truncated
    assert not terminated
