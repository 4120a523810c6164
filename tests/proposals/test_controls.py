"""Tilting the control: exact weights whatever is learned, and accuracy against recursions."""

import itertools
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from scipy import stats
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan

from algorithms import PGAIS, VBAIS
from algorithms.proposals.controls import candidates, resampling
from algorithms.proposals.controls.classes import OTHER, UNREPORTED, ControlClasses
from algorithms.proposals.tilt import tilt_samplers
from algorithms.run.episodes import Episodes
from rare_gym import ActionSlip, AdversarialWrapper, Disturbance, ObservationNoise
from rare_gym.wrapping.memory import memory_of
from tests.problems import assert_agrees, drawn, saved, thorough, unbounded
from tests.proposals.test_weights import Sweep, scramble

sf = stats.norm.sf


class Tally(gym.Env):
    """Shows zeros, and pays the sum of its controls so far."""

    def __init__(self, width=1, action_space=None):
        self.observation_space = unbounded(width)
        self.action_space = action_space or spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.total = 0.0
        return np.zeros(self.observation_space.shape), {}

    def step(self, control):
        self.total += float(np.sum(control))
        return np.zeros(self.observation_space.shape), self.total, False, False, {}


def tally(controller, disturbance, threshold, horizon, **keywords):
    return AdversarialWrapper(
        Tally(**keywords), controller, disturbance, lambda obs, total, *_: total, threshold, "last", horizon
    )


def alarms(width=4, horizon=6):
    """Fails if the sum of its sensors is over one deviation at every step."""
    noise = ObservationNoise(stats.norm())
    return tally(lambda obs: int(obs.sum() > width**0.5), noise, horizon - 0.5, horizon, width=width)


class Latch:
    """Goes up a control above 1, and down one below 0."""

    def reset(self):
        self.control = 0

    def __call__(self, obs):
        self.control = min(2, max(0, self.control + int(obs[0] > 1) - int(obs[0] < 0)))
        return self.control


LAPLACE, SLIP = stats.laplace(), 0.05


def latched(threshold=5.5, horizon=4, width=1):
    return tally(Latch(), [ObservationNoise(LAPLACE), ActionSlip(SLIP)], threshold, horizon, width=width)


def latched_truth(threshold=5.5, horizon=4):
    mass = np.zeros((3, 2 * horizon + 1))  # of the latch and the total
    mass[0, 0] = 1.0
    moves = {1: LAPLACE.sf(1), 0: 0.5 - LAPLACE.sf(1), -1: 0.5}
    for _ in range(horizon):
        before, mass = mass, np.zeros_like(mass)
        for latch, move, control in itertools.product(range(3), moves, range(3)):
            now = min(2, max(0, latch + move))
            mass[now] += moves[move] * (SLIP / 3 + (1 - SLIP) * (control == now)) * np.roll(before[latch], control)
    return mass[:, np.arange(mass.shape[1]) > threshold].sum()


def with_random_networks(model, size):
    """A model of the controller that is confident and wrong, and preferences to match."""
    scramble(model, size)
    controls = model.policy.controls
    controls.classes.discover(np.repeat([[0.0], [1.0], [2.0]], 10, axis=0))
    generator = th.Generator().manual_seed(1)
    for parameter in (*controls.average_model.parameters(), *controls.average_preferences.parameters()):
        parameter.data += size * th.randn(parameter.shape, generator=generator) / parameter.shape[-1] ** 0.5
    return model


def test_every_draw_is_weighed_back_to_its_nominal_probability(monkeypatch):
    """Over all sets of three candidates. The chance of each outcome is read off the sampler, by bisection."""
    first, second = np.array([0.7, 0.0, 0.3]), np.array([0.9, 0.08, 0.02])
    model = PGAIS(env=tally(lambda obs: 0, [Disturbance(first), Disturbance(second)], 0.5, 1), seed=0)
    resampler = with_random_networks(model, 1.6).policy.controls.resamplers(model.policy, uniform_rate=0.1)[0]
    monkeypatch.setattr(resampling, "CANDIDATES", 3)
    log_probs = model.problem.nominal.log_probs
    values = np.array(list(itertools.product([0, 2], [0, 1, 2])))
    sets = np.array(list(itertools.product(range(len(values)), repeat=3)))
    states = np.zeros((len(sets), model.policy.n_inputs))

    def edges(outcome, n_outcomes, shape):
        """The uniform numbers at which the outcome changes."""
        found = []
        for least in range(n_outcomes + 1):
            low, high = np.zeros(shape), np.ones(shape)
            for _ in range(45):
                middle = (low + high) / 2
                reached = outcome(Sweep(middle)) >= least
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            found.append(high)
        return np.array(found)

    outputs = resampler.proposal.outputs(resampler.proposal.standardize(states[:1]))
    offer = candidates.Candidates(resampler.proposal.tilt, outputs, log_probs)
    offered = np.diff(edges(lambda rng: offer.draw(1, rng).ravel(), 3, 2), axis=0)
    of_sets = (offered[values[:, 0], 0] * offered[values[:, 1], 1])[sets].prod(axis=1)

    monkeypatch.setattr(candidates.Candidates, "draw", lambda *_: np.moveaxis(values[sets], 2, 0).astype(np.float32))
    # Candidates that are alike cannot be told apart, so each set is followed through all three places.
    _, _, chances = resampler._chances(states, log_probs, None)
    weighed = np.zeros((3, 3))
    for place, (low, high) in enumerate(itertools.pairwise(np.vstack([0 * of_sets, chances.cumsum(axis=1).T]))):
        for uniform in (low + 1e-9, high - 1e-9):
            draws, log_ratios = resampler.begin(None, Sweep(uniform))(None, states, log_probs)
            assert np.array_equal(draws, values[sets[:, place]])
        np.add.at(weighed, tuple(draws.astype(int).T), of_sets * (high - low) * np.exp(-log_ratios))
        if place == 0:  # another member's draw, among the same two others
            others = Episodes(
                np.ones(len(sets), dtype=int), states, draws, draws, log_probs.repeat(len(sets), axis=0), *[None] * 4
            )
            assert resampler.log_ratios(others, None) == pytest.approx(log_ratios, abs=1e-6)
    assert chances.std() > 0.1
    assert weighed == pytest.approx(np.outer(first, second), rel=1e-5, abs=0)


@pytest.mark.parametrize("width", [3, 10], ids=["every direction", "a subspace"])
def test_candidates_have_the_density_that_they_are_weighed_by(width):
    model = with_random_networks(PGAIS(env=alarms(width), seed=0), 0.9)
    proposal = tilt_samplers(model.policy)[0]
    outputs = proposal.outputs(proposal.standardize(np.random.default_rng(0).normal(size=(2, model.policy.n_inputs))))
    offer = candidates.Candidates(proposal.tilt, outputs, model.problem.nominal.log_probs)
    draws = offer.draw(50_000, np.random.default_rng(0))
    log_offered, log_tilted = offer.log_ratios(draws)

    tensors = th.from_numpy(outputs).repeat_interleave(50, dim=1)[None], th.from_numpy(draws[..., :50]).flatten(1)[None]
    in_torch = model.policy.sampler.tilt.log_ratio(*tensors, None).view(2, 50).numpy()
    assert log_tilted[:, :50] == pytest.approx(in_torch, abs=1e-4)
    weights = np.exp(-log_offered)
    assert weights.std() > 0.5
    for values, truth in ((1, 1), (draws, 0), (draws**2, 1)):
        assert (np.abs((weights * values).mean(axis=-1) - truth) < 4.5 * stats.sem(weights * values, axis=-1)).all()


def test_a_wrong_model_is_no_bias_in_a_mixture_with_defensive_components():
    model = PGAIS(env=lambda: latched(2.5, 2, width=2), seed=0, n_proposals=2, defensive=True, scout_share=0.3)
    episodes, rollouts = drawn(with_random_networks(model, 0.7), 10_000)
    weights = np.exp(rollouts.log_weights)
    assert weights.std() > 0.5
    assert episodes.noted_log_ratios.any()
    for terms, truth in ((weights, 1.0), (weights * (episodes.scores > 2.5), latched_truth(2.5, 2))):
        assert abs(terms.mean() - truth) < 4 * stats.sem(terms) < 0.3 * truth


def saturating():
    """Fails only if the control is at its limit at every step."""
    noise = ObservationNoise(stats.norm())
    return tally(lambda obs: np.clip([obs.sum() / 2], -1, 1), noise, 6 - 1e-9, 6, width=4, action_space=unbounded(1))


@pytest.mark.parametrize(
    ("algorithm", "env", "truth"),
    [
        (partial(VBAIS, gradient_steps=10), alarms, sf(1) ** 6),
        thorough(PGAIS, lambda: latched(12.5, 7), latched_truth(12.5, 7)),
        (PGAIS, saturating, sf(1) ** 6),
    ],
    ids=["two controls, value-based", "three controls and a memory", "saturating"],
)
def test_noise_that_acts_through_a_control(algorithm, env, truth):
    model = algorithm(env=env, seed=0, episodes_per_batch=200, n_envs=200).learn(total_episodes=4_000)
    assert_agrees(model.estimate(), truth, precision=0.08)
    assert model.replay().reproduced


def test_a_resumed_run_is_the_uninterrupted_one():
    model = PGAIS(env=latched, seed=0, n_proposals=2, episodes_per_batch=100).learn(total_episodes=200)
    file = saved(model)
    assert model.policy.controls.active
    resumed = PGAIS.load(file, env=latched)
    for one in (model, resumed):
        one.learn(total_episodes=200, reset_num_timesteps=False)
    assert np.array_equal(resumed.record.batches[-1].log_weights, model.record.batches[-1].log_weights)
    with pytest.raises(ValueError, match="needs a new model"):
        PGAIS.load(saved(model), tilt_controls=False)
    alone = PGAIS.load(saved(model))
    assert alone.predict(np.zeros((5, 3)))[0].shape == (5, 2)


@pytest.mark.parametrize("tilted", [False, True])
def test_a_proposal_takes_the_form_of_the_one_that_it_starts_from(tilted):
    first = PGAIS(env=latched, seed=0, tilt_controls=tilted, episodes_per_batch=100).learn(total_episodes=100)
    second = PGAIS(env=latched, seed=1, tilt_controls=not tilted)
    second.set_parameters(saved(first))
    assert hasattr(second.policy, "controls") == tilted
    assert_agrees(second.estimate(n_episodes=1_500), latched_truth(), precision=0.3)


class Wind(Disturbance):
    def disturb_environment(self, env, value):
        env.total += float(value)


@pytest.mark.parametrize(
    ("disturbance", "options", "tilted"),
    [
        ([ObservationNoise(stats.norm(), once_per_episode=True), ActionSlip(0.1)], {}, False),
        ([Wind(stats.norm(), once_per_episode=True), ObservationNoise(stats.norm()), ActionSlip(0.1)], {}, True),
        (ObservationNoise(stats.norm()), {"preset": "paper"}, False),
        (ObservationNoise(stats.norm(), once_per_episode=True), {}, False),
        ([ObservationNoise(stats.norm()), Wind(stats.norm())], {}, False),
        (ActionSlip(0.1), {}, False),
    ],
    ids=["one choice that changes", "several", "paper", "held", "wind", "one choice"],
)
def test_where_the_control_is_tilted(disturbance, options, tilted):
    model = PGAIS(env=tally(lambda obs: 0, disturbance, 1, 2), **options)
    assert hasattr(model.policy, "controls") == tilted


@pytest.mark.parametrize(
    "env",
    [
        latched,
        lambda: VecCheckNan(DummyVecEnv([latched] * 3)),
        lambda: gym.wrappers.vector.RecordEpisodeStatistics(gym.vector.SyncVectorEnv([latched] * 3)),
        lambda: gym.vector.VectorWrapper(gym.vector.SyncVectorEnv([latched] * 3, autoreset_mode="SameStep")),
    ],
    ids=["plain", "SB3", "next step", "same step"],
)
def test_controls_and_memories_reach_the_learner(env):
    episodes, rollouts = drawn(PGAIS(env=env, seed=0, probe=False), 30)
    assert np.array_equal(rollouts.controls.reshape(30, 4).sum(axis=1), episodes.scores)
    for readings, remembered in zip(
        episodes.actions[:, 0].reshape(30, 4), rollouts.states[:, 0].reshape(30, 4), strict=True
    ):
        latch = Latch()
        latch.reset()
        assert remembered.tolist() == [0, *(latch([reading]) for reading in readings[:-1])]


@pytest.mark.filterwarnings("error")
def test_the_model_sees_a_disturbance_in_its_own_units():
    noise = ObservationNoise([stats.expon(), stats.norm(5, 9)])
    env = tally(lambda obs: int(obs[0] > 1), [Disturbance([0.5, 0.5]), noise, ActionSlip(0.1)], 1.5, 3, width=2)
    policy = PGAIS(env=env, seed=0, probe=False, episodes_per_batch=50).learn(total_episodes=50).policy
    normals = np.linspace(-3, 3, 25)
    inputs = policy.controls.draw_inputs(policy)(np.array([normals, normals, 0 * normals, 0 * normals])[:, None])[:, 0]
    assert np.corrcoef(inputs[0], stats.expon.isf(sf(normals)))[0, 1] == pytest.approx(1, abs=1e-5)
    assert inputs[1] == pytest.approx(normals, abs=0.005)
    assert policy.controls.active


def test_classes_are_the_values_that_recur():
    free = np.random.default_rng(0).normal(size=(400, 2))
    classes = ControlClasses(2)
    classes.discover(free)
    assert len(classes) == 1
    classes.discover(free.clip(max=0.0))
    found = classes.of(np.array([[0.0, 0.0], [-0.0, 0.0], [0.0, -1.0], [-2.0, 0.0], [-1.0, -3.0], [np.nan, 0.0]]))
    assert found[0] == found[1]
    assert sorted(found[1:4]) == [1, 2, 3]
    assert found[4:].tolist() == [OTHER, UNREPORTED]


def test_a_memory_is_read_from_any_object_without_running_its_code():
    class Slotted:
        __slots__ = ("unset", "value")

        @property
        def danger(self):
            raise AssertionError

    class Holder:
        def __init__(self):
            self.inner = Slotted()
            self.inner.value = 2.0
            self.history = [np.nan, 3]
            self.hidden = th.tensor([5.0], requires_grad=True)
            self.weights, self.env, self.huge, self.nothing = np.ones(10_000), Tally(), 10**400, None

    assert sorted(memory_of([Holder()]))[-4:] == [0, 2, 3, 5]
    assert sorted(memory_of([1 + 2j, np.array([3 + 4j])]))[-5:] == [0, 1, 2, 3, 4]
