"""Whole runs with a surrogate, against closed forms."""

import sys
from functools import partial

import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo, Run
from algorithms.estimation.diagnostics import SLOW, SMALL
from algorithms.multifidelity.training import Trainer
from algorithms.simulation import probes
from rare_gym import ActionSlip, LimitState, SimulatorNoise
from rare_gym.envs.walk import Walk
from tests.problems import Drift, Slider, assert_agrees, saved, thorough
from tests.surrogates.problems import BRIEFLY, TRUTH, Metered, either_way, run, two_planes

WALK = partial(Walk, 4, 1, 3.5)


@pytest.fixture(scope="module")
def learned():
    seeds = []
    return run(lambda: either_way(Metered(seeds)), episodes=200, surrogate_episodes=4_000), seeds


@pytest.mark.xdist_group("surrogate")
def test_a_learned_plant_gives_the_truth_from_the_episodes_that_were_asked_for(learned):
    model, seeds = learned
    result = model.estimate()
    assert_agrees(result, TRUTH, precision=0.06)
    assert result.reliable
    assert result.n_episodes == len(seeds) == 200
    assert result.n_steps == 800
    assert result.n_surrogate_episodes > 8_000
    assert len(model.failure_modes()) == 2
    assert model.failure_curve().probability[-1] == pytest.approx(result.probability)


@pytest.mark.xdist_group("surrogate")
def test_failures_are_real_and_the_report_marks_the_rest(learned, tmp_path):
    model, seeds = learned
    assert {failure.seed for failure in model.failures(1_000)} <= set(seeds)
    assert model.replay(env=either_way()).reproduced
    read = Run.load(saved(model))
    assert read.estimate().to_dict() == model.estimate().to_dict()
    read.report(tmp_path / "report.html")
    assert "What came from the surrogate" in (tmp_path / "report.html").read_text()
    points = np.vstack([one.get_offsets().data for one in read.plot("surrogate").axes[0].collections])
    assert len(points) == model.record.n_episodes
    assert np.median(np.abs(points[:, 0] - points[:, 1])) < 1e-3


def test_a_gaussian_process_finds_both_planes_of_a_limit_state():
    calls = []
    result = run(two_planes(lambda x: calls.append(x) or 3.5 - abs(x.sum()) / 2), episodes=160).estimate()
    assert_agrees(result, TRUTH, precision=0.1)
    assert result.n_episodes == len(calls) == 160


@pytest.mark.parametrize("seed", [12, thorough(0)])
def test_the_interval_includes_what_a_gaussian_process_cannot_place(seed):
    """A second way to fail is a jump, of which the process learns only a part."""
    jump = LimitState(lambda x: -1.0 if x[1] < -3.5 else 3.5 - x[0], [stats.norm()] * 3)
    result = run(jump, episodes=200, seed=seed).estimate()
    assert abs(result.probability - TRUTH) <= 4 * result.standard_error


@pytest.mark.thorough
def test_a_common_failure_is_estimated_too():
    result = run(LimitState(lambda x: x[0] - 0.5, [stats.norm()]), episodes=150).estimate()
    assert_agrees(result, stats.norm.cdf(0.5))
    assert result.reliable


class Weak(Walk):
    """Ten times too safe, and by more than a factor on its normals could mend."""

    def advance(self, states, actions):
        return super().advance(states, np.where(states[:, :1] < 2, 0.8, 0.9) * actions)


@pytest.mark.parametrize(("algorithm", "options"), [(PGAIS, BRIEFLY), thorough(VBAIS, {"seed": 0})])
def test_a_model_that_is_ten_times_off_is_corrected(algorithm, options):
    """VB-AIS needs the default training, for a value to reach the first step."""
    model = algorithm(env=WALK, surrogate=partial(Weak, 4, 1, 3.5), **options)
    assert_agrees(model.learn(total_episodes=300).estimate(), TRUTH, precision=0.15)


def test_the_cross_entropy_method_takes_a_surrogate():
    one_sided = partial(WALK, 30.0)
    model = CEM(env=one_sided, surrogate=one_sided, surrogate_episodes=2_000, seed=0).learn(total_episodes=100)
    assert_agrees(model.estimate(), TRUTH / 2)


@pytest.mark.parametrize(("lower_threshold", "seed"), [(100.0, 0), (5.0, 0), (5.0, 3)])
def test_a_way_to_fail_that_the_model_lacks_makes_the_result_unreliable(lower_threshold, seed):
    """Or has, but a thousand times too rare."""
    model = run(WALK, partial(WALK, lower_threshold), 300, seed=seed)
    assert any("surrogate calls safe" in one for one in model.estimate().warnings)
    missed = Run.load(saved(model)).failures(kind="unexplained")
    assert missed
    assert all(failure.observations[-1, 1] < -3.5 and model.replay(failure).reproduced for failure in missed)
    assert not model.estimate(n_episodes=10).reliable


def test_a_last_round_without_a_warning_does_not_clear_those_of_the_others(monkeypatch):
    probabilities, first_only = Trainer.probabilities, iter([["A heavy tail. Some advice."]])
    monkeypatch.setattr(Trainer, "probabilities", lambda *given: (*probabilities(*given)[:2], next(first_only, [])))
    model = run(WALK, WALK, 200)
    assert len(model.record.batches) > 1
    for result in (model.estimate(), Run.load(saved(model)).estimate()):
        assert ["A heavy tail" in one for one in result.warnings] == [True]
    assert model.learn(total_episodes=100, reset_num_timesteps=False).estimate().reliable


class Scenarios(Walk):
    """Its seed picks one of two starts."""

    def start(self, seeds):
        return np.column_stack([np.zeros(len(seeds)), seeds % 2])


@pytest.mark.parametrize("threshold", [0.2, 4.0])
def test_scenarios_that_the_seed_picks_are_a_fair_sample_on_the_model_too(threshold):
    make = partial(Scenarios, 4, 1, threshold, 100.0)
    assert_agrees(run(make, make).estimate(), stats.norm.sf([threshold, threshold - 1]).mean())


class Static(Walk):
    def advance(self, states, actions):
        return super().advance(states, 1.5 * self.episode_random.normal(1))


def test_a_model_of_noise_gives_no_reliable_result():
    assert not run(WALK, partial(Static, 4, 1, 3.5), surrogate_episodes=500).estimate().reliable


class Stepper(Slider):
    def __init__(self):
        super().__init__()
        self.action_space = spaces.Discrete(2)


@pytest.mark.thorough
def test_discrete_disturbances():
    """Each step slips forward one time in twenty, and four of six such steps fail."""
    problem = partial(either_way, controller=lambda obs: 0, disturbance=ActionSlip(0.1), threshold=3.5, horizon=6)
    assert_agrees(run(lambda: problem(Stepper())).estimate(), stats.binom.sf(3, 6, 0.05))


class Brittle(Metered):
    def step(self, control):
        if len(self.seeds) == 12 and self.x[0]:  # one of the wide episodes
            raise OverflowError
        return super().step(control)


def test_a_crash_far_out_is_no_fault_of_the_run():
    model = run(either_way(Brittle(fatal=14, error=OverflowError)), episodes=200)
    assert model.real_data.episodes.undecided.sum() == 2
    assert_agrees(model.estimate(), TRUTH, precision=0.15)


class Diverging(Metered):
    def step(self, control):
        if self.x[0] + control[0] < -7 and self.x[0] < 0:
            raise OverflowError
        return super().step(control)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:An episode is undecided")
def test_crashes_that_count_as_failures_are_a_way_to_fail_that_the_plant_lacks():
    model = run(lambda: either_way(Diverging(), risk=lambda obs, *_: obs[0]), episodes=200, on_error="bound")
    assert not model.estimate().reliable
    assert all(failure.undecided for failure in model.failures(kind="unexplained"))


class Gusty(Metered):
    def step(self, control):
        return super().step(control + self.np_random.normal())


def test_the_survey_of_a_simulators_draws_is_paid_from_the_budget():
    seeds = []
    model = run(lambda: either_way(Gusty(seeds), disturbance=SimulatorNoise()), episodes=70, surrogate_episodes=250)
    assert model.estimate().n_episodes == len(seeds) == 70


def test_a_simulator_that_changes_during_the_run_is_noticed():
    class Wearing(Metered):
        def step(self, control):
            return super().step(control * (1 + 0.01 * (len(self.seeds) > 30)))

    result = run(lambda: either_way(Wearing()), episodes=50, surrogate_episodes=250).estimate()
    assert any("problem changed" in one for one in result.warnings)


def test_a_simulator_that_changes_after_a_fresh_estimate_is_not_mixed_into_the_run():
    env = Metered()
    model = run(either_way(env), episodes=50, surrogate_episodes=250)
    model.estimate(n_episodes=5)
    env.step = lambda control: Metered.step(env, 2 * control)
    with pytest.raises(ValueError, match="simulator"):
        model.learn(total_episodes=20, reset_num_timesteps=False)


class Broken(Walk):
    def advance(self, states, actions):
        raise KeyError("gain")


@pytest.mark.parametrize(
    ("options", "budget", "error", "words"),
    [
        ({"surrogate": "learned"}, 49, ValueError, "at least 50"),
        ({"surrogate": "learnt"}, 300, Exception, 'takes "learned"'),
        ({"surrogate": partial(Walk, 4, 2)}, 300, ValueError, "same disturbances"),
        ({"surrogate": Drift}, 300, ValueError, "observation space"),
        ({"surrogate_episodes": 100}, 300, ValueError, "surrogate= too"),
    ],
)
def test_bad_input_costs_no_episode(options, budget, error, words):
    env = Metered()
    with pytest.raises(error, match=words):
        PGAIS(env=either_way(env), **options).learn(total_episodes=budget)
    assert env.seeds == []


def test_a_broken_model_shows_before_the_simulator_is_paid():
    env = Drift()
    with pytest.raises(KeyError, match="gain"):
        PGAIS(env=env, surrogate=Broken).learn(total_episodes=300)
    with pytest.raises(ValueError, match="simulator itself"):
        PGAIS(env=env, surrogate=env).learn(total_episodes=300)
    assert env.n_resets == 0


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.gaussian_process", None)
    with pytest.raises(ImportError, match=r"\[surrogate\]"):
        PGAIS(env=two_planes(), surrogate="learned")


def test_a_plain_run_that_is_small_or_slow_suggests_a_surrogate(monkeypatch):
    options = {name: value for name, value in BRIEFLY.items() if name != "surrogate_episodes"}
    assert SMALL in PGAIS(env=either_way, **options).learn(total_episodes=300).estimate().suggestions
    monkeypatch.setattr(probes, "SECONDS_A_PLAY", 0.0)
    with pytest.warns(UserWarning, match="over a second"):
        assert SLOW in PGAIS(env=either_way, **options).learn(total_episodes=20).estimate().suggestions
    assert MonteCarlo(env=either_way, seed=0).learn(total_episodes=20).estimate().suggestions == ()
