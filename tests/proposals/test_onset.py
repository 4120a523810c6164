"""The onset: its sampler and its weight agree, and it serves long missions of every kind."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import rare_gym
from algorithms import PGAIS, VBAIS
from algorithms.proposals.onset.family import TRIAL_BATCHES
from algorithms.proposals.onset.gauge import Gauge
from algorithms.proposals.onset.sampler import OnsetSampler
from algorithms.proposals.sampler import Sampler
from algorithms.run.episodes import Drawn, Episodes
from benchmarks.problems.mission_truths import well_curve
from benchmarks.problems.missions import WELL_LIMIT, WELL_START, Well
from benchmarks.problems.sensor_truths import thermostat_probability
from benchmarks.problems.sensors import thermostat
from benchmarks.problems.truths import first_passage_probability
from rare_gym.nominal import Layout
from tests.problems import WALK, Slider, assert_agrees, drawn, saved, thorough, unbounded

UP, STEPS, GOALS = 0.3, 6, np.array([1.5, 3.5])
CHANCES = np.array([0.3, 0.1, 0.2, 0.15, 0.25])  # the last step is never the onset


def chance_up(totals):
    return 0.5 + 0.1 * totals


class Eager(Sampler):
    """Of a coin whose heads are counted in the first column."""

    def __init__(self, resamples):
        self.resamples = resamples

    def begin(self, normals, rng):
        def draw(slots, states, log_probs):
            draws = (rng.random(len(slots)) < chance_up(states[:, 0]))[:, None]
            return Drawn(draws, self.of(states, draws))

        return draw

    def of(self, states, draws):
        chances = chance_up(states[:, 0])
        return np.log(np.where(draws[:, 0], chances / UP, (1 - chances) / (1 - UP)))

    def log_ratios(self, episodes, rng):
        return self.of(episodes.states, episodes.draws)


def states_at(totals, step):
    return np.column_stack([totals, np.broadcast_to(step, len(totals)), np.zeros(len(totals))])


def as_episodes(paths, noted):
    n, nothing = len(paths), np.empty((paths.size, 0))
    states = states_at((paths.cumsum(axis=1) - paths).ravel(), np.tile(np.arange(STEPS), n))
    of_steps = {"reports": nothing, "derivatives": nothing, "noted_log_ratios": noted.ravel()}
    return Episodes(np.full(n, STEPS), states, paths.reshape(-1, 1), nothing, nothing, *[np.zeros(n)] * 4, **of_steps)


def enumerated(path):
    """The chance of a path, or of its beginning, summed over the onsets and the goals."""
    totals = np.cumsum(path) - path
    steps = np.arange(len(path))
    chances = np.array(
        [[np.where((steps >= k) & (totals <= goal), chance_up(totals), UP) for k in range(5)] for goal in GOALS]
    )
    return np.where(path, chances, 1 - chances).prod(axis=2).mean(axis=0) @ CHANCES


@pytest.mark.parametrize("resamples", [False, True])
def test_draws_and_ratios_are_those_of_the_sum_over_onsets(resamples):
    sampler = OnsetSampler(Eager(resamples), Layout(0, 1, 2), CHANCES, Gauge(0, 1.0, 0.0), GOALS)
    paths, rng = np.array(list(itertools.product([0, 1], repeat=STEPS))), np.random.default_rng(0)
    exact = np.array([[enumerated(path[: end + 1]) for end in range(STEPS)] for path in paths])
    exact_ratios = exact / np.where(paths, UP, 1 - UP).cumprod(axis=1)
    log_ratios = sampler.log_ratios(as_episodes(paths, np.zeros(paths.size)), rng).reshape(paths.shape)
    assert np.exp(log_ratios.cumsum(axis=1)) == pytest.approx(exact_ratios) and exact[:, -1].sum() == pytest.approx(1)

    n = 20_000
    draw, made, noted = sampler.begin(np.empty((n, 0)), rng), np.zeros((n, STEPS), int), np.zeros((n, STEPS))
    for step in range(STEPS):
        draws, noted[:, step] = draw(np.arange(n), states_at(made.sum(axis=1), step), np.log([[[1 - UP, UP]]]))
        made[:, step] = draws[:, 0]
    indices = made @ 2 ** np.arange(STEPS)[::-1]
    assert stats.chisquare(np.bincount(indices, minlength=len(paths)), n * exact[:, -1]).pvalue > 1e-4
    if resamples:
        own = sampler.own_log_ratios(as_episodes(made[:200], noted[:200]), rng)
        assert own == pytest.approx(log_ratios[indices[:200]].ravel())


@pytest.fixture(scope="module")
def well():
    return PGAIS(env=Well(500), seed=0).learn(total_episodes=2_500)


def test_it_takes_over_a_long_mission(well):
    assert_agrees(well.estimate(), well_curve(500)[-1], precision=0.04)
    assert well.estimate().reliable and well.policy.onset.share > 0.7


def test_its_failures_give_the_true_rate(well):
    rate, curve = well.failure_rate(), well_curve(500)
    low, high = rate.interval
    first, last = rate.steps
    assert abs(rate.rate - np.diff(curve)[first - 2 : last - 1].mean()) < high - low < 0.2 * rate.rate


def test_it_learns_from_short_stretches_and_is_blind_to_clocks(well):
    onset = well.policy.onset
    assert onset.stretches.lengths.max() < 500
    assert onset.average.proposal.network.mask[:, 0].tolist() == [0, 1, 0, 0, 0]


def test_a_saved_run_goes_on_alike(well):
    first = PGAIS.load(saved(well), env=Well(500))
    second = PGAIS.load(saved(first), env=Well(500))
    results = [one.learn(total_episodes=130, reset_num_timesteps=False).estimate() for one in (first, second)]
    assert results[0].probability == results[1].probability and second.policy.onset.has_joined


def test_a_short_problem_never_has_it(pendulum_run):
    assert pendulum_run.policy.onset.stretches is None


class ScoredAtTheEnd(Well):
    """Its score tells nothing of a near miss on the way, so the level leads to failures at the last step alone."""

    def advance(self, states, actions):
        states, _, ended = super().advance(states, actions)
        states[:, 2] = 0.0
        return states, ended * (states[:, 1] - WELL_START), ended


@pytest.mark.parametrize(
    ("algorithm", "env"), [(PGAIS, ScoredAtTheEnd(500)), thorough(VBAIS, Well(500)), thorough(PGAIS, Well(500, 6e-5))]
)
def test_other_wells(algorithm, env):
    assert env.failure_threshold == WELL_LIMIT - WELL_START
    model = algorithm(env=env, seed=0).learn(total_episodes=6_000 if isinstance(env, ScoredAtTheEnd) else 4_000)
    assert_agrees(model.estimate(), well_curve(env.horizon, env.wear)[-1])
    assert not (env.wear and model.failure_rate().steady)


class Queue(rare_gym.BatchableEnv):
    """At each step one joins or one leaves. Its score is the most that waited; a crash counts as a failure."""

    observation_space, action_space = unbounded(3), gym.spaces.Discrete(2)
    nominal, failure_threshold = (0.75, 0.25), 14.5

    def start(self, seeds):
        return np.zeros((len(seeds), 3))

    def advance(self, states, actions):
        waiting = np.maximum(states[:, 1] + 2 * actions - 1, 0)
        gained = np.where(waiting > 15, np.nan, waiting > states[:, 2])
        return (
            np.column_stack([states[:, 0] + 1, waiting, np.maximum(states[:, 2], waiting)]),
            gained,
            states[:, 0] > 198,
        )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:An episode is undecided")
def test_with_choices_and_crashes(monkeypatch):
    monkeypatch.setattr("algorithms.proposals.tabular.family.MAX_MOVES", 0)
    onward = 0.25 * np.eye(15, k=1) + 0.75 * np.eye(15, k=-1)
    onward[0, 0] = 0.75
    model = PGAIS(env=Queue(), seed=0, on_error="bound").learn(total_episodes=3_000)
    assert_agrees(model.estimate(), 1 - np.linalg.matrix_power(onward, 200)[0].sum())
    assert model.policy.onset.has_joined and model.record.n_undecided


def relay(horizon=160, limit=6):
    """It steps by 1 towards where a noisy sensor says that 0 is, and fails on either side."""
    return rare_gym.AdversarialWrapper(
        Slider(),
        controller=lambda obs: np.array([-1.0 if obs[0] > 0 else 1.0]),
        disturbance=rare_gym.ObservationNoise(stats.norm(0, 2.0)),
        risk=lambda obs, *_: abs(obs[0]),
        threshold=limit + 0.5,
        horizon=horizon,
    )


def relay_truth(horizon=160, limit=6):
    places = np.arange(-limit, limit + 1)
    up = stats.norm.sf(places / 2.0)
    onward = np.diag(up[:-1], 1) + np.diag(1 - up[1:], -1)
    return 1 - np.linalg.matrix_power(onward, horizon)[limit].sum()


@pytest.mark.thorough
def test_with_tilted_controls_it_keeps_both_sides():
    model = PGAIS(env=relay, seed=0).learn(total_episodes=2_500)
    assert_agrees(model.estimate(), relay_truth())
    episodes, rollouts = drawn(model, 300)
    (own,) = [one for one in model.plan.mixture.components if one.family == "onset"]
    highest = np.maximum.reduceat(episodes.states[:, 0], episodes.starts)
    terms = np.exp(rollouts.log_weights) * (np.maximum(highest, episodes.final_observations[:, 0]) > 6.5)
    assert own.sampler.resamples and abs(terms.mean() - relay_truth() / 2) < 4 * stats.sem(terms) < relay_truth() / 2


@pytest.mark.thorough
def test_it_stays_in_shorter_episodes_that_fail_at_any_time():
    model = PGAIS(env=thermostat, seed=0).learn(total_episodes=9_000)
    assert_agrees(model.estimate(), thermostat_probability(20_001))
    assert model.policy.onset.fitted["n_batches"] > TRIAL_BATCHES


@pytest.mark.thorough
@pytest.mark.parametrize("is_poor", [False, True])
def test_in_shorter_episodes_it_is_tried_only_if_needed_and_must_earn_its_stay(monkeypatch, is_poor):
    monkeypatch.setattr("algorithms.proposals.specialist.POOR_EFFICIENCY", 2.0 * is_poor)
    monkeypatch.setattr("algorithms.proposals.onset.family.WORTHWHILE_SHARE", 1.0)
    model = PGAIS(env=lambda: gym.make(WALK, horizon=40), seed=0).learn(total_episodes=5_000)
    assert_agrees(model.estimate(), 2 * stats.norm.sf(5.0))
    assert not model.policy.onset.has_joined and ("next_try" in model.policy.onset.fitted) == is_poor


class Buffeted(gym.Env):
    """x' = 0.8 x + 0.6 z, by its own generator, about an offset that it draws in `reset`."""

    observation_space = action_space = unbounded(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offset, self.x = self.np_random.normal(0, 0.3), 0.0
        return np.array([self.offset]), {}

    def step(self, action):
        self.x = 0.8 * self.x + self.np_random.normal(0, 0.6)
        return np.array([self.offset + self.x]), 0.0, False, False, {}


@pytest.mark.thorough
def test_with_a_simulators_own_noise_and_a_held_value():
    def make():
        keywords = {"risk": lambda obs, *_: obs[0], "threshold": 5.3, "horizon": 160}
        return rare_gym.AdversarialWrapper(Buffeted(), np.zeros_like, rare_gym.SimulatorNoise(), **keywords)

    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    truth = weights @ [first_passage_probability(0.8, 5.3 - 0.3 * node, 160) for node in nodes] / weights.sum()
    model = PGAIS(env=make, seed=0).learn(total_episodes=3_000)
    assert_agrees(model.estimate(), truth)
    assert model.policy.onset.has_joined
