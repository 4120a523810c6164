"""Observations that are not tidy numbers."""

from functools import partial

import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from algorithms.training.standardizer import Standardizer
from rare_gym import ObservationNoise, check_problem
from tests.problems import LIGHT, Drift, assert_agrees, counted, pushed, unbounded


class Lidar(Drift):
    """Reads nothing while the total is negative."""

    def __init__(self, blank):
        super().__init__()
        self.blank = blank

    def observe(self):
        return np.array([self.t, self.total if self.total >= 0 else self.blank])


@pytest.mark.filterwarnings("error", "ignore:An observation holds NaN")
@pytest.mark.parametrize(("algorithm", "blank"), [(PGAIS, np.inf), (VBAIS, np.nan), (CEM, -np.inf), (PGAIS, 1e300)])
def test_infinite_or_missing_readings(algorithm, blank):
    options = {} if algorithm is CEM else LIGHT
    model = algorithm(env=partial(Lidar, blank), threshold=6.0, seed=0, **options).learn(total_episodes=2_500)
    assert_agrees(model.estimate(), stats.norm.sf(3))
    assert sum(mode.share for mode in model.failure_modes()) == pytest.approx(1)
    assert model.replay().reproduced
    assert np.isfinite(model.predict(np.array([1.0, blank]))[0]).all()
    assert check_problem(Lidar(blank)).ok


def test_nan_in_an_observation_is_mentioned_once_and_can_be_reported(tmp_path):
    with pytest.warns(UserWarning, match="diverged") as caught:
        MonteCarlo(env=Lidar(np.nan), seed=0).learn(total_episodes=300).report(tmp_path / "report.html")
    assert len(caught) == 1


@pytest.mark.parametrize("noise", [stats.t(3), stats.cauchy(), stats.lognorm(3)])
def test_heavy_tails_do_not_flatten_the_standardiser(noise):
    rng, standardizer = np.random.default_rng(0), Standardizer(3, enabled=True)
    for _ in range(40):
        standardizer.update(np.column_stack([noise.rvs((2_000, 1), rng), np.zeros((2_000, 2))]), rng)
    low, high, far = standardizer.frozen()(np.column_stack([noise.ppf([0.25, 0.75, 1 - 1e-9]), np.zeros((3, 2))]))[0]
    assert high - low > 0.4  # a normal's quartiles are 2 apart
    assert high < far < 30


class Mission(Drift):
    def __init__(self, text_space, nested=dict):
        super().__init__()
        entries = {"a mission": text_space, "state": unbounded(2)}
        self.observation_space = spaces.Dict(entries) if nested is dict else spaces.Tuple(entries.values())
        self.nested = nested

    def observe(self):
        observation = {"a mission": "stay low, é", "state": super().observe()}
        return observation if self.nested is dict else tuple(observation.values())


@pytest.mark.parametrize("nested", [dict, tuple])
@pytest.mark.parametrize("text_space", [spaces.Space, partial(spaces.Text, 20), lambda: spaces.Sequence(unbounded(1))])
def test_text_among_the_observations(text_space, nested, tmp_path):
    def make():
        return Mission(text_space(), nested)

    key = "state" if nested is dict else 1
    model = CEM(env=make, nominal=lambda observation: stats.norm(0 * observation[key][0]), seed=0, probe=False)
    model.learn(total_episodes=20).save(tmp_path / "run")
    model = CEM.load(tmp_path / "run", env=make)
    assert model.predict(make().reset()[0])[0].shape == (1,)
    assert model.predict(model.get_env().reset())[0].shape == (1, 1)
    assert_agrees(counted(make, 700), Drift.TRUTH)


def test_the_controller_still_gets_the_text():
    def controller(observation):
        return np.full(1, 0.6 * observation["a mission"].startswith("stay"))

    noise = ObservationNoise(stats.norm(), key="state")
    assert (
        counted(pushed(Mission(spaces.Space()), controller, noise, risk=lambda obs, *_: obs["state"][1]), 5).probability
        == 1
    )
