"""The climb: its chains keep their distribution, and its episodes cost without counting."""

from functools import partial

import numpy as np
import pytest
from gymnasium import spaces
from scipy import special, stats
from stable_baselines3.common.callbacks import BaseCallback

from algorithms import PGAIS, VBAIS, Run
from algorithms.training import climb
from algorithms.training.chains import Chains, Move
from rare_gym.nominal import parse_nominal
from tests.problems import LIGHT, Drift, Sum, assert_agrees, drawn, saved, thorough

OPTIONS = LIGHT | {"episodes_per_batch": 250, "probe": False, "threshold": 9.0}
TRUTH = stats.norm.sf(4.5)


@pytest.fixture
def stalled(monkeypatch):
    """After three batches, however well they went."""
    for name, value in {"STALL_BATCHES": 2, "STALL_GAIN": np.inf, "STARVED_SIZE": np.inf}.items():
        monkeypatch.setattr(climb, name, value)


@pytest.mark.parametrize("algorithm", [PGAIS, thorough(VBAIS)])
def test_it_reaches_the_threshold_and_its_episodes_only_cost(algorithm, stalled):
    env = Drift()
    model = algorithm(env=env, seed=0, **OPTIONS).learn(total_episodes=6_000)
    result, record = model.estimate(), model.record
    assert (result.n_episodes, result.n_steps, env.n_resets) == (6_000, 24_000, 6_000)
    assert record.n_episodes == 6_000 - record.n_uncounted < 5_000 and (~record.arrived).sum() == 3
    assert_agrees(result, TRUTH, precision=0.2)
    (opinion,) = record.doubts
    assert opinion.until_probability < result.probability and opinion.warning not in result.warnings
    assert Run.load(saved(model)).estimate().n_episodes == 6_000


def test_an_estimate_far_below_the_climbs_is_unreliable(stalled):
    """Here the failures go away once the climb has seen them, as if the proposal had lost them."""
    env = Drift()
    model = PGAIS(env=env, seed=0, **OPTIONS)
    model.learn(total_episodes=6_000, callback=Until(lambda: model.record.doubts))
    env.gain = 0.7
    result = model.learn(total_episodes=1_500, reset_num_timesteps=False).estimate()
    assert any("second opinion" in warning for warning in result.warnings)


def test_many_light_failures_get_chains_but_no_more_weight():
    """Else the level would leap to the threshold, past the mode that the other elites lead to."""
    rng = np.random.default_rng(0)
    failed = np.arange(200) < 120
    log_weights = np.where(failed, rng.normal(-16, 1, 200), rng.normal(-12, 4, 200))
    shares, exact = climb._founders_shares(log_weights, failed), special.softmax(log_weights)
    assert shares.sum() == pytest.approx(1) and shares[failed].sum() == pytest.approx(exact[failed].sum())
    assert 1 / (shares @ shares) > 30 > 5 > 1 / (exact @ exact)

    chains = Chains(np.ones(200, int), np.zeros((200, 1)), np.arange(200), failed.astype(float), np.arange(200))
    picked, weights = climb.Climb(chains, shares, 1.0 - failed, n_owed=100 * climb.MOVES)._resampled(rng)
    assert picked.scores.sum() == 25 and weights @ picked.scores == pytest.approx(exact[failed].sum())


def begin(model):
    """As far as the climb's first stage, in a call whose budget would allow the whole of it."""
    return model.learn(total_episodes=6_000, callback=Until(lambda: model.record.n_uncounted))


class Until(BaseCallback):
    def __init__(self, done):
        super().__init__()
        self.done = done

    def _on_step(self):
        return not self.done()


def test_a_run_that_is_saved_while_it_climbs_goes_on_alike(stalled):
    model = begin(PGAIS(env=Drift, seed=0, **OPTIONS))
    again = PGAIS.load(saved(model), env=Drift)
    assert again.climb.population is not None
    results = [one.learn(total_episodes=3_000, reset_num_timesteps=False).estimate() for one in (model, again)]
    assert results[0].probability == results[1].probability > 0


def test_a_new_run_may_begin_while_it_climbs(stalled):
    model = begin(PGAIS(env=Drift, seed=0, **OPTIONS))
    assert model.learn(total_episodes=100).estimate().n_episodes == 100
    assert_agrees(model.learn(total_episodes=6_003).estimate(), TRUTH, precision=0.2)


class Brittle(Drift):
    limit = np.inf

    def pay(self, action):
        if self.total + action[0] > self.limit:
            raise OverflowError(f"at {action[0]}")
        return action[0]


def test_a_stage_that_crashed_comes_again(stalled):
    env = Brittle()
    model = begin(PGAIS(env=env, seed=0, **OPTIONS))
    env.limit = model.schedule.level + 1
    messages = []
    for episodes in (3_000, 50):
        with pytest.raises(OverflowError) as crash:
            model.learn(total_episodes=episodes, reset_num_timesteps=False)
        messages.append(str(crash.value))
    assert messages[0] == messages[1] and not model.estimate().reliable


@pytest.mark.parametrize("options", [{"climb": False}, {"level_rule": "quantile"}])
def test_it_can_be_left_out(options, stalled):
    assert not PGAIS(env=Drift, seed=0, **OPTIONS | options).learn(total_episodes=2_000).record.n_uncounted


def test_a_run_that_keeps_gaining_does_not_climb():
    assert not PGAIS(env=Drift, seed=0, **OPTIONS).learn(total_episodes=4_000).record.n_uncounted


def test_a_move_keeps_the_nominal_and_stays_near():
    chances = [0.2, 0.0, 0.7, 0.1]
    space = spaces.Box(-np.inf, np.inf, (2,))
    nominal = [stats.norm(), stats.rv_discrete(values=(range(4), chances))]
    model = PGAIS(env=partial(Sum, space, 1, np.sum, nominal, 100.0), seed=0, probe=False)
    n, rng = 4_000, np.random.default_rng(0)
    episodes, _ = drawn(model, n)
    chains = Chains.at(episodes, np.arange(n), rng)
    given = parse_nominal(nominal, Sum.observation_space, space)
    moved = Move(chains, 0.4, 0).start_wave(np.arange(n), rng)(np.arange(n), episodes.states, given, None).draws
    assert stats.kstest(moved[:, 0], "norm").pvalue > 1e-4
    values = given.actions(moved)[:, 1]
    assert [np.mean(values == k) for k in range(4)] == pytest.approx(chances, abs=4 * np.sqrt(0.25 / n))
    assert np.mean(moved[:, 1] == episodes.draws[:, 1]) > 0.75  # independent choices agree in 54%
