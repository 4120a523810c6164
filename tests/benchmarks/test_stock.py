"""The stock problems' true values are those of the systems that the benchmark runs."""

import numpy as np
import pytest

from algorithms import MonteCarlo
from benchmarks.harness.runs import Job
from benchmarks.peers.subset_simulation import Model
from benchmarks.problems import splitting, stock, stock_replicas, stock_truths
from benchmarks.problems.sensor_truths import Truth
from benchmarks.stock import PEER, measure
from rare_gym.nominal import parse_nominal
from tests.problems import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")


def hopper_state(plant):
    return plant.state_vector()


def highway_state(plant):
    cars = plant.road.vehicles
    places, speeds = [car.position[0] for car in cars], [car.speed for car in cars]
    return np.array([*places, *speeds, cars[1].target_speed, cars[1].DELTA])


def motor_state(plant):
    system = plant.physical_system
    return system._ode_solver.y[-1:] / system.limits[system.state_names.index("i")]


@pytest.mark.parametrize(
    ("name", "state_of", "noisy"),
    [("hopper", hopper_state, [-3, -2, -1]), ("highway", highway_state, [-8, -7]), ("motor", motor_state, [0])],
)
def test_a_replica_takes_the_same_steps(name, state_of, noisy):
    """From the second step on, since the first one draws the start."""
    env, replica = stock.MAKERS[name](), getattr(stock_replicas, name.title())()
    nominal = parse_nominal(env.nominal, env.observation_space, env.action_space)
    first, *others = nominal.actions(nominal.sample(env.horizon, np.random.default_rng(0)))
    env.reset(seed=0)
    env.step(first)
    for action in others:
        expected = replica.advance(state_of(env.unwrapped)[:, None], action[noisy, None])
        _, _, terminated, truncated, _ = env.step(action)
        assert state_of(env.unwrapped) == pytest.approx(expected[:, 0], abs=1e-3)
    assert truncated
    assert not terminated


def counted(name, **options):
    return MonteCarlo(env=lambda: stock.MAKERS[name](**options), seed=0).learn(total_episodes=500).estimate()


@pytest.mark.parametrize(
    ("name", "constant", "milder"),
    [("hopper", "STEEPEST", 0.128), ("highway", "CLOSEST", 45.0), ("inverted pendulum", "PENDULUM_NOISE", 0.06)],
)
def test_a_replica_agrees_with_counting(name, constant, milder, monkeypatch):
    monkeypatch.setattr(stock, constant, milder)
    monkeypatch.setattr(stock_replicas.Hopper, "SHARING", 1)
    n_episodes = 2_000
    share = splitting.count(stock_replicas.SYSTEMS[name](), n_episodes, np.random.default_rng(0))
    assert_agrees(counted(name), share, truth_error=np.sqrt(share * (1 - share) / n_episodes))


def test_the_taxis_truth_agrees_with_counting():
    assert_agrees(counted("taxi", deadline=18), stock_truths.taxi_probability(18))


def test_the_motors_truth_agrees_with_counting(monkeypatch):
    monkeypatch.setattr(stock, "OVERCURRENT", 0.455)
    assert_agrees(counted("motor"), stock_truths.motor_probability(n_currents=1_001))


def test_the_reservoirs_truth_agrees_with_counting(monkeypatch):
    monkeypatch.setattr(stock, "FLOOD", 60.0)
    monkeypatch.setattr(stock, "RESERVOIR_STEPS", 20)
    assert_agrees(counted("long reservoir"), stock_truths.reservoir_probability(60.0, 20))


def test_the_reservoirs_replica_gives_subset_simulation_the_same_scores():
    env, rng = stock.reservoir(), np.random.default_rng(0)
    real, replica = Model(env, rng), Model(env, rng, stock_replicas.Reservoir().scores)
    samples = rng.standard_normal((20, real.dimension)) * np.linspace(1, 2.5, 20)[:, None]  # wide ones bring floods
    scores = real(samples)
    assert scores.min() < stock.FLOOD < scores.max()
    assert replica(samples) == pytest.approx(scores, abs=1e-3)


def test_subset_simulation_runs_where_a_quick_truth_saw_no_failure():
    row = measure({"taxi": Truth(np.nan, np.nan)}, Job("taxi", PEER, 300, 0, {}))
    assert row["n_episodes"] > 100
