"""When it fails: the curve and the rate, against hazards that are known exactly."""

import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS, MonteCarlo, Run
from benchmarks.problems.truths import first_passage_probability
from rare_gym import ActionNoise, AdversarialWrapper, BatchableEnv, Disturbance
from tests.cli.test_cli import call
from tests.problems import FIXTURES, QUICK, WALK, Slider, pushed, saved, unbounded


class Hazard(BatchableEnv):
    """Each step fails with the chance `hazard(step)`, or else ends safely with the chance `leaving`."""

    observation_space, action_space = unbounded(1), unbounded(2)
    nominal, failure_threshold = stats.norm(), 0.5

    def __init__(self, hazard=lambda step: 0.002 + 0 * step, leaving=0.0, horizon=80):
        self.hazard, self.leaving, self.horizon = hazard, leaving, horizon

    def start(self, seeds):
        return np.zeros((len(seeds), 1))

    def advance(self, states, actions):
        states = states + 1
        uniforms = stats.norm.sf(actions)
        failed = uniforms[:, 0] < self.hazard(states[:, 0])
        return states, failed, failed | (uniforms[:, 1] < self.leaving) | (states[:, 0] >= self.horizon)


def counted(env, episodes=10_000, **options):
    return MonteCarlo(env=env, seed=0, **options).learn(total_episodes=episodes)


def assert_holds(interval, truth):
    """Of a 99.99% interval, which must be narrow enough for that to mean something."""
    assert truth / 2 < interval[0] < truth < interval[1] < 2 * truth


def test_a_steady_hazard_gives_its_curve_and_its_rate():
    model = counted(Hazard)
    curve, result = model.failure_curve(0.9999), model.estimate(confidence=0.9999)
    truths = 1 - 0.998 ** np.arange(1, 81)
    assert curve.steps.tolist() == list(range(1, 81)) and ((curve.lower < truths) & (truths < curve.upper)).all()
    last = curve.probability[-1], curve.lower[-1], curve.upper[-1]
    assert last == pytest.approx((result.probability, *result.interval))
    rate = model.failure_rate(1_000, 0.9999)
    assert rate.steady and not rate.warnings and rate.steps == (21, 80)
    assert_holds(rate.interval, 2.0)


@pytest.mark.parametrize(("hazard", "leaving"), [(0.03, 0.0), (0.004, 0.03), (0.02, 0.01)])
def test_episodes_that_have_failed_or_ended_are_not_at_risk(hazard, leaving):
    rate = counted(partial(Hazard, lambda step: hazard + 0 * step, leaving)).failure_rate(confidence=0.9999)
    assert_holds(rate.interval, hazard)
    assert rate.steady and rate.steps[1] == pytest.approx(np.log(5) / (hazard + leaving), rel=0.1)


@pytest.mark.parametrize(
    ("hazard", "word"),
    [
        (lambda step: 0.002 + 0.00004 * step, "rises"),
        (lambda step: 0.005 - 0.00005 * step, "falls"),
        (lambda step: 0.002 + 0.01 * (abs(step - 50) < 4), "uneven"),
        (lambda step: 0.01 * (step < 10), "Only 0 effective"),
    ],
)
def test_a_hazard_that_changes_is_not_steady(hazard, word):
    rate = counted(partial(Hazard, hazard)).failure_rate()
    assert not rate.steady and word in rate.warnings[0] and rate.interval[0] <= rate.rate < rate.interval[1] < 1


def test_a_start_up_is_left_out():
    rate = counted(partial(Hazard, lambda step: 0.002 + 0.02 * (step < 10))).failure_rate(confidence=0.9999)
    assert rate.steady
    assert_holds(rate.interval, 0.002)


class Lag(Slider):
    def step(self, control):
        self.x = 0.6 * self.x
        return super().step(0.8 * control)


def lag(threshold=4.5, *others, horizon=24, **keywords):
    noise = [ActionNoise(stats.norm()), *others]
    return AdversarialWrapper(
        Lag(), np.zeros_like, noise, lambda obs, *_: obs[0], threshold, horizon=horizon, **keywords
    )


@pytest.fixture(scope="module")
def model():
    return PGAIS(env=lag, seed=0, **QUICK).learn(total_episodes=6_000)


def test_a_rare_failure_is_timed_by_its_first_passage(model):
    curve = model.failure_curve(0.9999)
    truths = np.array([first_passage_probability(0.6, 4.5, step) for step in range(1, 25)])
    assert ((curve.lower <= truths) & (truths < curve.upper)).all()
    result = model.estimate(confidence=0.9999)
    assert (curve.probability[-1], curve.lower[-1], curve.upper[-1]) == pytest.approx(
        (result.probability, *result.interval)
    )
    assert_holds(model.failure_rate(confidence=0.9999).interval, truths[-1] - truths[-2])


def test_a_saved_run_gives_the_same_and_its_report_shows_it(model, tmp_path):
    run = Run.load(saved(model))
    assert run.failure_rate(60) == model.failure_rate(60)
    assert run.plot("time").axes[0].lines[0].get_ydata()[-1] == pytest.approx(run.estimate().probability)
    run.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "When it fails" in page and f"{run.failure_rate().rate:.4g} per step" in page


class Offset(Disturbance):
    def __init__(self, distribution, gain):
        super().__init__(distribution, once_per_episode=True, name="offset")
        self.gain = gain

    def disturb_action(self, action, value):
        return action + self.gain * value


@pytest.mark.parametrize(
    ("distribution", "gain", "is_flagged"),
    [(stats.norm(), 0.3, True), ([0.95, 0.05], 0.7, True), (stats.norm(), 0.0, False)],
)
def test_held_values_that_set_the_risk_are_named(distribution, gain, is_flagged):
    rate = counted(partial(lag, 2.6, Offset(distribution, gain), horizon=16), 4_000).failure_rate()
    assert any("above all offset" in warning for warning in rate.warnings) == is_flagged
    assert rate.steady != is_flagged


class Scripted(Slider):
    def __init__(self, risks):
        super().__init__()
        self.risks = risks

    def reset(self, **keywords):
        self.left = iter(self.risks)
        return super().reset(**keywords)

    def step(self, control):
        return self.x, next(self.left), False, False, {}


def scripted(risks, threshold, reduce="max"):
    problem = pushed(Scripted(risks), risk=lambda _, reward, *__: reward, threshold=threshold, reduce=reduce)
    return counted(problem, 4, probe=False, on_error="bound")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("risks", "threshold", "reduce", "step"),
    [
        ([3, 0, 0, 0], 2, "max", 1),
        ([0, 2, 3, 0], 2, "max", 3),
        ([0, 0, 0, 3], 2, "max", 4),
        ([-5, -1, -5, -5], -2, "max", 2),
        ([1, np.inf, 0, 0], 2, "max", 2),
        ([-5, -5, np.inf, -5], -2, "max", 3),
        ([0, np.nan, 0, 0], 2, "max", 2),
        ([3, 3, 3, 3], 2, "last", 4),
    ],
)
def test_the_step_of_failure(risks, threshold, reduce, step):
    curve = scripted(risks, threshold, reduce).failure_curve()
    assert curve.probability.tolist() == [0.0] * (step - 1) + [1.0]
    assert (curve.lower[-1] == 0) == np.isnan(risks).any()


def rescaled():
    return gym.wrappers.TransformReward(lag(1.0, horizon=3), lambda reward: 2 * reward)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: counted(pushed(reduce="sum"), 20), 'reduce="sum"'),
        (lambda: counted(pushed(risk=None, reduce="max", score=lambda path: 1.0), 20), "score="),
        (lambda: counted(rescaled, 20), "wrapper outside"),
        (lambda: scripted([0, np.inf, 0, 0], 2), "infinity"),
        (lambda: Run.load(FIXTURES / "held_v2.zip"), "older format"),
        (lambda: Run.load(FIXTURES / "pg_v1.zip"), "older format"),
    ],
)
def test_without_a_step_of_failure_it_says_so(make, words):
    run = make()
    for read in (run.failure_curve, run.failure_rate, partial(run.plot, "time")):
        with pytest.raises(ValueError, match=words):
            read()


def test_batches_without_steps_are_left_out():
    """As after an older file has been resumed."""
    model = counted(Hazard, 5_000)
    model.run.times.batches.clear()
    model.learn(total_episodes=5_000, reset_num_timesteps=False)
    assert_holds(Run.load(saved(model)).failure_rate(confidence=0.9999).interval, 0.002)


def test_a_failure_at_the_end_alone_has_no_steady_rate():
    assert not counted(gym.make(WALK, failure_threshold=1.0), 2_000).failure_rate().steady


def summed():
    return pushed(reduce="sum")


def test_the_command_gives_a_rate_per_hour(capfd):
    words = ["estimate", "--algo", "mc", "--seed", "0", "--episodes", "2000", "--steps-per-hour"]
    expected = counted(Hazard, 2_000).failure_rate(3_600)
    code, out, _ = call(capfd, *words, "3600", f"{__name__}:Hazard", "--json")
    assert code == 0 and json.loads(out)["failure_rate"] == expected.to_dict()
    assert f"{expected.rate:.4g} per hour" in call(capfd, *words, "3600", f"{__name__}:Hazard")[1]
    for number, problem, cause in (("0", "Hazard", "--steps-per-hour"), ("1", "summed", "no step of failure")):
        code, out, error = call(capfd, *words, number, f"{__name__}:{problem}")
        assert code == 1 and not out and cause in error
