"""A batch that a crash or Ctrl-C cut off is owed, whatever is done next."""

from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo, Run
from algorithms.estimation.doubts import AS_PUBLISHED
from tests.problems import QUICK, Drift, assert_agrees, saved, short_walk, sized
from tests.proposals.test_controls import latched
from tests.proposals.test_starts import Launch
from tests.proposals.test_tabular import Ledge
from tests.simulation.test_crashes import Fragile, Recovering

pytestmark = pytest.mark.filterwarnings("ignore:An episode is undecided", "ignore:The run owes")


def owes(result):
    return any("cut off" in warning for warning in result.warnings)


@pytest.mark.parametrize("way", ["going on", "a new run", "a fresh estimate"])
def test_trying_again_does_not_get_past_a_crash(way):
    """Else the batches without one would be picked, and with them the lower scores."""
    model = MonteCarlo(env=partial(Fragile, 6.0), threshold=4.0, seed=1, episodes_per_batch=500, probe=False)
    go = {
        "going on": partial(model.learn, total_episodes=500, reset_num_timesteps=False),
        "a new run": partial(model.learn, total_episodes=500),
        "a fresh estimate": partial(model.estimate, n_episodes=500),
    }[way]
    outcomes = []
    for _ in range(20):
        try:
            outcomes.append(go() and "")
        except FloatingPointError as error:
            outcomes.append(error.__notes__[0])
    first = next(index for index, note in enumerate(outcomes) if note)
    assert len(set(outcomes[first:])) == 1 < len(outcomes) - first


def test_it_is_unreliable_until_the_episodes_are_bounded_or_mended():
    model = MonteCarlo(env=partial(Fragile, 7.0), seed=0, episodes_per_batch=500)
    with pytest.raises(FloatingPointError):
        model.learn(total_episodes=100_000)
    n_episodes = model.estimate().n_episodes
    assert all(map(owes, (model.estimate(), Run.load(saved(model)).estimate(), model.estimate(n_episodes=5))))
    for env, on_error in ((partial(Fragile, 7.0), "bound"), (Drift, "raise")):
        resumed = MonteCarlo.load(saved(model), env, on_error=on_error)
        assert not resumed.estimate().reliable
        result = resumed.learn(total_episodes=1, reset_num_timesteps=False).estimate()
        assert (result.reliable, result.n_episodes) == (True, n_episodes + 500)
        assert resumed.record.batches[-1].scores.max() > 7.0
        assert_agrees(result, Drift.TRUTH)


def interrupted(model):
    """In the middle of its next batch."""
    simulator = model.problem.env.simulator
    step = simulator.step

    def stop(*args):
        if model.record.n_owed:
            raise KeyboardInterrupt
        return step(*args)

    simulator.step = stop
    with pytest.raises(KeyboardInterrupt):
        model.learn(total_episodes=125, reset_num_timesteps=False)
    del simulator.step
    return model


@pytest.mark.parametrize(
    ("make", "options", "changes"),
    [
        (Drift, {"threshold": 6.0}, {"seed": 5, "scout_share": 0.4, "defensive": True, "min_scale": 0.9}),
        (Drift, {"threshold": 6.0}, {"n_envs": 5, "episodes_per_batch": 40, "nominal_share": 0.3}),
        (Launch, {"start_candidates": 4}, {"start_candidates": 1, "n_envs": 50}),
        (Launch, {}, {"start_candidates": 8}),
        (latched, {}, {"n_envs": 3}),
        (Ledge, {}, {"n_envs": 1}),
    ],
)
def test_the_owed_episodes_are_the_same_under_other_options(make, options, changes):
    models = [PGAIS(env=make, seed=0, **options, **QUICK).learn(total_episodes=500) for _ in range(2)]
    models[0].learn(total_episodes=125, reset_num_timesteps=False)
    models[1] = PGAIS.load(saved(interrupted(models[1])), make, **changes)
    assert owes(models[1].estimate())
    models[1].learn(total_episodes=1, reset_num_timesteps=False)
    whole, resumed = (model.record.batches[-1] for model in models)
    assert np.array_equal(whole.scores, resumed.scores) and np.array_equal(whole.log_weights, resumed.log_weights)
    assert whole.log_weights.any() and not owes(models[1].estimate())


@pytest.mark.parametrize("algorithm", [PGAIS, VBAIS, CEM])
def test_they_are_the_same_after_the_proposal_is_replaced(algorithm):
    whole, cut = (algorithm(env=short_walk(), seed=0).learn(total_episodes=250) for _ in range(2))
    interrupted(cut).set_parameters(algorithm(env=short_walk(), seed=1).get_parameters())
    batches = [one.learn(total_episodes=125, reset_num_timesteps=False).record.batches[-1] for one in (whole, cut)]
    assert np.array_equal(batches[0].log_weights, batches[1].log_weights)


def test_one_instance_can_pay_for_many():
    model = MonteCarlo(env=partial(Fragile, 3.0), seed=0)
    with pytest.raises(FloatingPointError):
        model.learn(total_episodes=125)
    resumed = MonteCarlo.load(saved(model), Recovering(3.0), on_error="bound")
    with pytest.warns(UserWarning, match="n_envs=32"):
        resumed.learn(total_episodes=125)
    bounded = MonteCarlo(env=partial(Fragile, 3.0), seed=0, on_error="bound").learn(total_episodes=125)
    assert resumed.estimate() == bounded.estimate() and resumed.estimate().n_undecided


class Unseeded(Fragile):
    def __init__(self, rng):
        super().__init__(7.0)
        self.rng = rng

    def pay(self, action):
        return self.rng.normal()


@pytest.mark.filterwarnings("ignore:The same seed")
def test_a_simulator_that_ignores_its_seed_cannot_make_up_for_a_crash():
    model = MonteCarlo(env=partial(Unseeded, np.random.default_rng(0)), seed=0, episodes_per_batch=250)
    with pytest.raises(FloatingPointError):
        model.learn(total_episodes=100_000)
    for _ in range(5):
        with suppress(FloatingPointError):
            model.learn(total_episodes=250, reset_num_timesteps=False)
    for result in (model.estimate(), model.estimate(n_episodes=5)):
        assert any("does not follow its seeds" in warning for warning in result.warnings)


class World:
    """What the simulators of one machine's life have seen, and the trouble that they are to make."""

    def __init__(self):
        self.limit = self.steps_to_interrupt = np.inf
        self.first_draws = {}  # by seed
        self.seeds = {}  # by score
        self.begun = set()  # during the call that is under way


class Watched(Drift):
    nominal, failure_threshold = stats.norm(), 0.8

    def __init__(self, world):
        super().__init__(horizon=2)
        self.world = world

    def reset(self, *, seed=None, options=None):
        self.seed = seed
        self.world.begun.add(seed)
        return super().reset(seed=seed)

    def step(self, action):
        world = self.world
        if not self.t:
            assert world.first_draws.setdefault(self.seed, action[0]) == action[0], "a seed began two episodes"
        world.steps_to_interrupt -= 1
        if world.steps_to_interrupt <= 0:
            raise KeyboardInterrupt
        result = super().step(action)
        if self.total > world.limit:
            raise FloatingPointError("the solver diverged")
        world.seeds[self.total] = self.seed
        return result


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "seed": st.integers(0, 2),
        "n_envs": st.sampled_from([7, 32, 50]),
        "episodes_per_batch": st.sampled_from([60, 300]),
        "level_rule": st.sampled_from(["weighted", "weighted", "quantile"]),
        "batch_weighting": st.sampled_from(["scheduled", "equal"]),
        "scout_share": st.sampled_from([0.0, 0.3]),
    },
)
TROUBLE = st.sampled_from(
    [{}, {}, {"limit": 3.5}, {"limit": 5.0}, {"steps_to_interrupt": 9}, {"steps_to_interrupt": 700}]
)


class Life(RuleBasedStateMachine):
    reached = Counter()  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.world = World()
        self.begun_in_runs, self.begun_apart, self.counted_before = set(), set(), set()
        self.trained_as_published = False

    @initialize(level_rule=st.sampled_from(["weighted", "quantile"]))
    def begin(self, level_rule):
        self.model = CEM(env=partial(Watched, self.world), level_rule=level_rule, seed=0, probe=False)

    def counted(self):
        return [self.world.seeds[score] for batch in self.model.record.batches for score in batch.scores]

    def troubled(self, trouble, call):
        vars(self.world).update({"limit": np.inf, "steps_to_interrupt": np.inf, "begun": set()} | trouble)
        with suppress(FloatingPointError, KeyboardInterrupt):
            return call()

    def missing(self):
        return self.begun_in_runs - self.counted_before - set(self.counted())

    @rule(episodes=st.sampled_from([50, 900]), anew=st.sampled_from([False, False, True]), trouble=TROUBLE)
    def learn(self, episodes, anew, trouble):
        owed = self.missing()
        self.counted_before |= set(self.counted() if anew else ())
        done = self.troubled(trouble, partial(self.model.learn, total_episodes=episodes, reset_num_timesteps=anew))
        self.begun_in_runs |= self.world.begun
        self.trained_as_published |= bool(done) and self.model.settings.level_rule == "quantile"
        self.reached["paid"] += bool(owed and done)

    @rule(episodes=st.sampled_from([20, 700]), trouble=TROUBLE)
    def estimate_afresh(self, episodes, trouble):
        result = self.troubled(trouble, partial(self.model.estimate, n_episodes=episodes))
        assert self.world.begun.isdisjoint(self.begun_in_runs)
        if result is None:
            self.begun_apart |= self.world.begun
            return
        assert self.begun_apart <= self.world.begun and len(self.world.begun) == result.n_episodes
        is_all_new, self.begun_apart = not self.begun_apart, set()
        self.begun_in_runs |= self.world.begun  # so that no later episode may have their seeds
        self.counted_before |= self.world.begun
        self.check(result, is_all_new and self.model.policy.adapted)  # owed episodes may be the nominal's

    @rule(options=OPTIONS)
    def save_and_load(self, options):
        before = self.model.estimate().warnings if self.model.record.batches else ()
        file = saved(self.model)
        self.model = CEM.load(file, partial(Watched, self.world), **options)
        for run in (Run.load(file), self.model) if before else ():
            assert set(before) <= set(run.estimate().warnings)

    @rule(instance=st.booleans())
    def set_env(self, instance):
        self.model.set_env(Watched(self.world) if instance else partial(Watched, self.world))

    @rule()
    def close(self):
        self.model.close()

    @precondition(lambda self: self.model.record.batches)
    @invariant()
    def the_run_is_honest(self):
        counted = self.counted()
        assert len(set(counted)) == len(counted) and self.counted_before.isdisjoint(counted)
        self.check(self.model.estimate(), not self.model.record.is_nominal.all())

    def check(self, result, used_proposal):
        assert owes(result) == bool(self.missing())
        if self.trained_as_published and used_proposal:
            assert AS_PUBLISHED.warning in result.warnings
            self.reached["doubted"] += 1
        assert result.reliable == (not result.warnings)
        self.reached["reliable"] += result.reliable
        self.reached["owing"] += owes(result)


def test_no_seed_counts_twice_no_episode_goes_missing_and_no_warning_is_lost():
    run_state_machine_as_test(Life, settings=settings(max_examples=sized(25, 150), stateful_step_count=15))
    assert all(Life.reached[state] for state in ("paid", "doubted", "reliable", "owing")), Life.reached
