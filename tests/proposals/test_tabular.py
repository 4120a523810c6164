"""The table of transitions, on grid worlds whose answers follow from their own tables."""

import numpy as np
import pytest
from gymnasium import spaces

from algorithms import CEM, PGAIS, VBAIS, Run
from algorithms.proposals.tabular.chain import Chain
from algorithms.proposals.tabular.family import GIVEN_UP, NO_TABLE, UNSCORED
from algorithms.proposals.tabular.transitions import Transitions
from benchmarks.problems import own_noise, stock, stock_truths
from benchmarks.problems.grids import MAKERS, fell, three_falls, truths
from benchmarks.problems.suite import PROBLEMS
from rare_gym.envs.batchable import BatchableEnv
from tests.problems import QUICK, Sum, assert_agrees, enumerate_sum, lighter, saved, sized, thorough, unbounded
from tests.proposals.test_modes import SMALL
from tests.proposals.test_weights import THRESHOLD, TRUTH, every_episode, path_probabilities, plan_of, tiny_problem


def chain_of(model):
    return Chain(Transitions(*(model.policy.tabular.fitted[name] for name in Transitions._fields)))


class Ledge(BatchableEnv):
    """Walks along row 0 and back up to it after a slip. It fails on a hole in row 3, and the score tells no more."""

    observation_space = unbounded(3)
    action_space = spaces.Discrete(3)  # as told, down, back
    failure_threshold = 0.5
    PROBS, HORIZON, LENGTH, HOLES = np.array([0.99, 0.005, 0.005]), 16, 10, (2, 7)

    def default_nominal(self):
        return self.PROBS

    def start(self, seeds):
        return np.zeros((len(seeds), 3))

    def advance(self, states, actions):
        step, row, column = states.T
        told, down, back = actions.ravel() == np.arange(3)[:, None]
        column = np.maximum(column + told * (row == 0) - back, 0)
        row = np.clip(row + down - told * 1, 0, 3)
        fell = (row == 3) & np.isin(column, self.HOLES)
        return (
            np.column_stack([step + 1, row, column]),
            fell * 1.0,
            fell | (column == self.LENGTH) | (step + 1 == self.HORIZON),
        )

    def chances(self, states):
        """Of a fall by luck."""
        return np.zeros(len(states))

    def truth(self):
        states, masses, failed = self.start([0]), np.ones(1), 0.0
        while len(states):
            masses = np.outer(masses, self.PROBS).ravel()
            states, fell, ended = Ledge.advance(self, states.repeat(3, axis=0), np.tile(np.arange(3), len(states)))
            failed += masses @ (fell + self.chances(states))
            masses = masses * (1 - self.chances(states))
            states, places = np.unique(states[~ended], axis=0, return_inverse=True)
            masses = np.bincount(places.ravel(), masses[~ended])
        return failed


def test_expected_estimate_is_the_truth():
    """With the table half learned, over every episode and by the samplers' own chances."""
    model = PGAIS(env=tiny_problem(), seed=0, episodes_per_batch=20).learn(total_episodes=40)
    plan, episodes = plan_of(model, 50), every_episode()
    members = plan.members()
    assert set(members) == set(range(5))  # the network, the table, its explorer and two defensive ones
    terms = np.exp(plan.weigh(episodes, model.rng).rollouts.log_weights) * (episodes.scores > THRESHOLD)
    expected = sum((members == m).mean() * path_probabilities(model, plan, m, episodes) @ terms for m in set(members))
    assert expected == pytest.approx(TRUTH, rel=2e-6)


@pytest.mark.parametrize("algorithm", [PGAIS, VBAIS])
def test_every_route_is_found_though_the_score_gives_no_hint(algorithm):
    model = algorithm(env=Ledge, seed=0, **QUICK).learn(total_episodes=3_000)
    fresh = model.estimate(n_episodes=2_000)  # the run's own batches may be from before the last route was found
    assert_agrees(fresh, Ledge().truth(), precision=0.02)
    assert fresh.reliable
    assert chain_of(model).probability(0.5) == pytest.approx(Ledge().truth(), rel=2e-3)


def test_episodes_without_a_time_limit_are_not_kept_going():
    model = PGAIS(
        env=PROBLEMS["queue"].make, seed=0, max_episode_steps=1_500, **lighter(gradient_steps=5, episodes_per_batch=250)
    ).learn(total_episodes=6_000)
    assert_agrees(model.estimate(), PROBLEMS["queue"].truth, precision=0.02)


def test_several_choices_at_once():
    vectors = [0.97, 0.02, 0.01], [0.99, 0.01]
    model = PGAIS(env=lambda: Sum(spaces.MultiDiscrete([3, 2]), 3, nominal=list(vectors), threshold=5.5), seed=0)
    assert_agrees(model.learn(total_episodes=3_000).estimate(), enumerate_sum(vectors, 3, 5.5), precision=0.03)
    assert chain_of(model).probability(5.5) == pytest.approx(enumerate_sum(vectors, 3, 5.5), rel=1e-3)


def test_states_that_never_recur_get_no_table():
    model = PGAIS(env=PROBLEMS["discrete"].make, seed=0).learn(total_episodes=750)
    without = PGAIS(env=PROBLEMS["discrete"].make, seed=0, specialist=False).learn(total_episodes=750)
    assert GIVEN_UP in model.policy.tabular.fitted and not model.record.doubts and not without.record.doubts
    assert np.array_equal(model.record.batches[-1].log_weights, without.record.batches[-1].log_weights)


class OtherLedge(Ledge):
    HOLES = (4,)


def test_a_proposal_from_another_problem_brings_no_counts_with_it():
    model = PGAIS(env=OtherLedge, seed=0, **QUICK)
    model.set_parameters(PGAIS(env=Ledge, seed=0, **QUICK).learn(total_episodes=1_500).get_parameters())
    model.learn(total_episodes=3_000)
    assert chain_of(model).probability(0.5) == pytest.approx(OtherLedge().truth(), rel=2e-3)


@pytest.mark.parametrize(("make", "episodes"), [(Ledge, 750), (SMALL, 500)], ids=["table", "modes"])
def test_a_saved_specialist_goes_on_alike(make, episodes):
    model = PGAIS(env=make, seed=0, **QUICK).learn(total_episodes=episodes)
    pair = PGAIS.load(saved(model), make), model
    results = [one.learn(total_episodes=375, reset_num_timesteps=False).estimate() for one in pair]
    assert results[0].probability == results[1].probability > 0


def test_three_falls_warn_until_their_routes_are_found(tmp_path):
    name = "CliffWalking, three falls"
    model = PGAIS(env=MAKERS[name], seed=0, **lighter(batch_size=256)).learn(total_episodes=2_000)
    model.save(tmp_path / "run")
    assert any("New routes" in warning for warning in Run.load(tmp_path / "run").estimate().warnings)
    model = PGAIS.load(tmp_path / "run", MAKERS[name], **lighter(gradient_steps=4))
    result = model.learn(total_episodes=sized(4_000, 5_000), reset_num_timesteps=False).estimate()
    assert result.reliable
    assert_agrees(result, truths()[name], precision=0.01)


class Stones(Ledge):
    """An episode that steps on one place of row 2 may fall by luck, which makes most of the failures."""

    def __init__(self, luck):
        self.luck = luck

    def advance(self, states, actions):
        states, fell, ended = super().advance(states, actions)
        unlucky = self.episode_random.uniform() < self.chances(states)
        return states, np.maximum(fell, unlucky), ended | unlucky

    def chances(self, states):
        return self.luck * (states[:, 1] == 2) * (states[:, 2] == 5)


@pytest.mark.parametrize("luck", [0.03, thorough(0.1), thorough(0.3)])
def test_moves_that_were_lucky_are_tried_again(luck):
    env = Stones(luck)
    for seed in range(sized(4, 12)):
        model = PGAIS(env=env, seed=seed, gradient_steps=5).learn(total_episodes=8_000)
        result = model.estimate()
        assert not result.reliable or abs(result.probability - env.truth()) < 4 * result.standard_error, seed
        assert chain_of(model).probability(0.5) > 1.2 * Ledge().truth(), seed


class Offer(BatchableEnv):
    """Wanders over a square of cells from a random one, and scores the row in which it ends."""

    observation_space = unbounded(3)
    action_space = spaces.Discrete(4)
    nominal, failure_threshold = (0.25,) * 4, 19.5
    MOVES = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])

    def __init__(self, side):
        self.side = side

    def start(self, seeds):
        return np.column_stack([0 * seeds, seeds % self.side, seeds // self.side % self.side]).astype(float)

    def advance(self, states, actions):
        places = (states[:, 1:] + self.MOVES[actions]) % self.side
        return (
            np.column_stack([states[:, 0] + 1, places]),
            1.0 * (states[:, 0] == 39) * places[:, 0],
            states[:, 0] == 39,
        )


class TolledOffer(Offer):
    """Its score so far differs from path to path."""

    def advance(self, states, actions):
        states, rewards, ended = super().advance(states, actions)
        return states, rewards + 1e-3 * np.sin(states @ [1.7, 0.37, 0.91]), ended


@pytest.mark.parametrize(
    ("make", "side", "given_up"),
    [(Offer, 21, False), (Offer, 120, True), (Offer, 400, True), (TolledOffer, 120, True), (TolledOffer, 400, True)],
)
def test_a_table_that_is_given_up_says_so(make, side, given_up):
    model = PGAIS(env=make(side), threshold=side - 1.5, seed=0, **QUICK).learn(total_episodes=750)
    results = Run.load(saved(model)).estimate(), model.estimate(n_episodes=10)
    assert [any("8,192 states" in warning for warning in one.warnings) for one in results] == [given_up] * 2


def test_a_small_grid_whose_score_outgrows_the_table_is_not_reliable():
    """The tolls leave the failures as they are. The network alone is 5% low here, which is 3.6 standard errors."""

    def risk(cell, reward, *_):
        return fell(cell, reward) + 1e-3 * np.sin(1.7 * cell)

    result = PGAIS(env=lambda: three_falls(risk), seed=3).learn(total_episodes=10_000).estimate()
    assert any("table of transitions was given up" in warning for warning in result.warnings) and not result.reliable


class Gears(BatchableEnv):
    """Stays, shifts up or drops to neutral, and wears by its gear and a little that differs from path to path."""

    observation_space = unbounded(2)
    action_space = spaces.Discrete(3)
    nominal, failure_threshold = (0.9, 0.05, 0.05), 105.5
    TOP, HORIZON = 3, 40

    def start(self, seeds):
        return np.zeros((len(seeds), 2))

    def advance(self, states, actions):
        steps, gears = states.T
        gears = np.choose(actions, [gears, np.minimum(gears + 1, self.TOP), 0])
        return (
            np.column_stack([steps + 1, gears]),
            gears + 1e-3 * np.sin(1.7 * steps + gears),
            steps == self.HORIZON - 1,
        )

    def truth(self):
        chances = np.zeros((self.TOP + 1, self.TOP * self.HORIZON + 1))  # of each gear and whole wear
        chances[0, 0] = 1
        for _ in range(self.HORIZON):
            before, chances = chances, np.zeros_like(chances)
            for gear, row in enumerate(before):
                for then, chance in zip((gear, min(gear + 1, self.TOP), 0), self.nominal, strict=True):
                    chances[then] += chance * np.roll(row, then)
        return chances[:, int(self.failure_threshold) + 1 :].sum()


def test_a_few_modes_are_no_grid():
    model = PGAIS(env=Gears(), seed=0).learn(total_episodes=10_000)
    result = model.estimate()
    assert GIVEN_UP in model.policy.tabular.fitted and result.reliable
    assert_agrees(result, Gears().truth(), precision=0.03)


def test_a_network_that_loses_a_grids_routes_is_not_reliable():
    """Such runs are a few percent low, which is many of their standard errors, and their episodes show nothing."""
    name = "CliffWalking, three falls"
    result = PGAIS(env=MAKERS[name], seed=1011, specialist=False).learn(total_episodes=10_000).estimate()
    assert NO_TABLE.warning in result.warnings and not result.reliable


@pytest.mark.parametrize(
    ("algorithm", "make", "options", "warned"),
    [
        (PGAIS, Ledge, {"specialist": False}, True),
        (PGAIS, Ledge, {"specialist": False, "episodes_per_batch": 10}, True),
        (PGAIS, Ledge, {"tilt": False}, True),
        (VBAIS, Ledge, {"specialist": False}, True),
        (PGAIS, own_noise.lake, {"specialist": False}, True),
        (PGAIS, stock.taxi, {"specialist": False}, True),
        (PGAIS, Ledge, {}, False),
        (CEM, Ledge, {}, False),
        (PGAIS, PROBLEMS["continuous"].make, {"specialist": False}, False),
        (PGAIS, PROBLEMS["rp111"].make, {"specialist": False}, False),
    ],
)
def test_a_grid_without_its_table_says_so(algorithm, make, options, warned):
    model = algorithm(env=make, seed=0, **options).learn(total_episodes=500)
    results = Run.load(saved(model)).estimate(), model.estimate(n_episodes=10)
    assert [NO_TABLE.warning in one.warnings for one in results] == [warned] * 2


class Tolls(Ledge):
    """Each step pays a toll that never comes twice, so no return so far recurs."""

    def __init__(self, highest):
        self.highest = highest

    def advance(self, states, actions):
        states, fell, ended = super().advance(states, actions)
        return states, fell + self.highest * self.episode_random.uniform(), ended


def test_a_score_that_keeps_states_from_recurring_is_left_out():
    model = PGAIS(env=Tolls(0.01), seed=0, **QUICK).learn(total_episodes=5_000)
    model = PGAIS.load(saved(model), Tolls(0.01))
    assert chain_of(model).probability(0.5) == pytest.approx(Ledge().truth(), rel=2e-3)
    assert_agrees(model.estimate(n_episodes=2_000), Ledge().truth(), precision=0.03)


def test_it_is_not_left_out_where_it_decides_the_failure():
    model = PGAIS(env=Tolls(0.06), seed=0, **QUICK).learn(total_episodes=3_000)
    assert GIVEN_UP in model.policy.tabular.fitted


def test_rainy_taxi_is_late_as_often_as_its_own_table_says():
    """Its risk counts the steps, and its slips are the simulator's own."""
    model = PGAIS(env=lambda: stock.taxi(35), seed=0, **QUICK).learn(total_episodes=5_000)
    assert {UNSCORED, "values"} <= set(model.policy.tabular.fitted)
    assert_agrees(model.estimate(), stock_truths.taxi_probability(35), precision=0.1)
