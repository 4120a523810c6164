import re
import sys
from html.parser import HTMLParser

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from scipy import optimize, stats

from algorithms import CEM, PGAIS, Estimate, MonteCarlo, Run
from algorithms.analysis.report import headline
from algorithms.run import store as failure_store
from examples import cartpole
from rare_gym import ActionNoise
from tests.problems import CONTINUOUS, DISCRETE, normal_sum, pushed, saved, short_walk

STRETCH = 4.5 / 4.2
LOWER_SHARE = stats.norm.sf(4.2) / stats.norm.sf([4.2, 4.5]).sum()
SHARE_ERROR = np.hypot(0.5 / np.sqrt(failure_store.N_SAMPLED), 0.005)  # the stored sample's, and the run's


def walk_tail(x):
    return stats.norm.sf(x) + stats.norm.sf(x / STRETCH)


def test_likeliest_failures(pendulum_run):
    failures = pendulum_run.failures(20)
    assert [one.log_likelihood for one in failures] == sorted((one.log_likelihood for one in failures), reverse=True)
    assert len({one.seed for one in failures}) == 20
    for one in failures:
        assert one.score == abs(one.observations[-1, 1]) > np.pi / 4
        assert len(one.observations) == len(one.disturbances) + 1
        assert one.log_likelihood == pytest.approx(stats.norm(0, 0.3).logpdf(one.disturbances).sum(), abs=1e-4)
        assert 0 < one.weight < 1


def test_weighted_draw_follows_the_true_failure_distribution(unequal_walk_run):
    ends = np.array([one.observations[-1, 1] for one in unequal_walk_run.failures(1_500, "weighted")])
    upper, lower = stats.truncnorm(4.5, np.inf), stats.truncnorm(-np.inf, -4.2)
    assert stats.kstest(ends, lambda x: LOWER_SHARE * lower.cdf(x) + (1 - LOWER_SHARE) * upper.cdf(x)).pvalue > 1e-3


def test_store_is_bounded_and_survives_saving_and_export(pendulum_run, tmp_path):
    assert len(pendulum_run.failures(10**6)) <= 2_100 < pendulum_run.estimate().n_failures
    pendulum_run.save(tmp_path / "run")
    PGAIS.load(tmp_path / "run").failures(5).save(tmp_path / "failures.npz")
    arrays, original = np.load(tmp_path / "failures.npz"), pendulum_run.failures(5)
    assert arrays["weight"] == pytest.approx([one.weight for one in original], rel=1e-9, abs=0)
    assert np.array_equal(arrays["observations"], np.concatenate([one.observations for one in original]))


def test_modes(pendulum_run, unequal_walk_run):
    modes = pendulum_run.failure_modes()
    assert sorted(np.sign(mode.example.observations[-1, 1]) for mode in modes) == [-1, 1]
    assert modes[0].share == pytest.approx(
        0.5, abs=4 * np.hypot(SHARE_ERROR, pendulum_run.estimate().relative_error / 2)
    )
    lower, upper = unequal_walk_run.failure_modes()
    assert lower.example.observations[-1, 1] < 0 < upper.example.observations[-1, 1]
    assert lower.share == pytest.approx(LOWER_SHARE, abs=4 * SHARE_ERROR)


@pytest.mark.parametrize("env", [short_walk(lower_threshold=30), gym.make("AdversarialTandemQueue-v0", target=6)])
def test_one_mode_is_not_split(env):
    assert len(CEM(env=env, seed=0).learn(total_episodes=4_000).failure_modes()) == 1


def test_exceedance_curve(unequal_walk_run):
    curve = unequal_walk_run.exceedance_curve()
    assert curve.scores[0] < 0.1 < 5 < curve.scores[-1]
    assert (np.diff(curve.probability) <= 0).all()
    log_errors = np.log(curve.probability / curve.lower) / 1.96
    assert (np.abs(np.log(curve.probability / walk_tail(curve.scores))) <= 4 * log_errors + 0.01).all()
    assert np.median(log_errors) < 0.1
    at_threshold, far_out = unequal_walk_run.exceedance_curve([4.5, 9.0]).probability
    assert at_threshold == pytest.approx(unequal_walk_run.estimate().probability)
    assert np.isnan(far_out)


@pytest.mark.parametrize("tail", [1e-2, 1e-4, 1e-6])
def test_value_at_risk(unequal_walk_run, tail):
    boundary = optimize.brentq(lambda x: walk_tail(x) - tail, 0, 9)
    mean_beyond = (stats.norm.pdf(boundary) + STRETCH * stats.norm.pdf(boundary / STRETCH)) / tail
    band = unequal_walk_run.exceedance_curve([boundary])
    error = np.log(band.upper[0] / band.probability[0]) / 1.96 / boundary  # the log tail's slope is about x
    assert unequal_walk_run.value_at_risk(tail) == pytest.approx(boundary, abs=4 * error)
    assert unequal_walk_run.conditional_value_at_risk(tail) == pytest.approx(mean_beyond, abs=6 * error)


def test_risk_is_refused_beyond_the_samples(unequal_walk_run):
    with pytest.raises(ValueError, match="support"):
        unequal_walk_run.value_at_risk(1e-13)


def test_replay_of_the_pendulums(pendulum_run, tmp_path):
    discrete = CEM(env=gym.make(DISCRETE, failure_threshold=0.25), seed=0).learn(total_episodes=500)
    for model in (pendulum_run, discrete):
        for failure in model.failures(5, "weighted"):
            assert model.replay(failure).score == pytest.approx(failure.score, rel=1e-12)
    result = pendulum_run.replay(env=gym.make(CONTINUOUS, render_mode="rgb_array"))
    result.save_gif(tmp_path / "failure.gif")
    assert Image.open(tmp_path / "failure.gif").n_frames == len(result.observations)


def test_replay_of_a_third_party_environment():
    model = MonteCarlo(env=cartpole.make_problem, threshold=0.06, seed=0).learn(total_episodes=100)
    result = model.replay(env=cartpole.make_problem())
    assert result.reproduced
    assert result.score == model.failures(1)[0].score


def test_replay_says_when_the_simulator_is_not_deterministic():
    noise = np.random.default_rng(0)
    model = MonteCarlo(env=normal_sum(threshold=0, value=lambda a: noise.normal()), seed=0).learn(total_episodes=20)
    with pytest.warns(UserWarning, match="not deterministic"):
        assert not model.replay().reproduced


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.found, self.text = [], ""
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.found.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_report_is_self_contained_and_keeps_text_as_text(pendulum_run, tmp_path):
    title = '<script>alert("x")</script> & co'
    pendulum_run.report(tmp_path / "report.html", title)
    page = Tags((tmp_path / "report.html").read_text())
    assert not {"script", "link"} & {tag for tag, _ in page.found}
    assert [attrs["src"][:14] for tag, attrs in page.found if tag == "img"] == ["data:image/png"] * 8
    for expected in (title, f"{pendulum_run.estimate().probability:.4g}", "sigma=0.3", "Seed0", "torch"):
        assert expected in page.text


@pytest.mark.parametrize("algorithm", [PGAIS, MonteCarlo])
def test_report_of_a_run_without_failures(algorithm, tmp_path):
    algorithm(env=normal_sum(value=lambda a: 0), seed=0).learn(total_episodes=130).report(tmp_path / "report.html")
    assert "NOT reliable" in (tmp_path / "report.html").read_text()


def test_a_missing_extra_names_the_install_command(pendulum_run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=re.escape('pip install ".[plot]"')):
        pendulum_run.plot()


def test_report_opens_with_the_odds_and_what_was_assumed_and_keeps_names_as_text(tmp_path):
    name = r"_<b>wind</b> & $\nonsense$"
    noises = [ActionNoise(stats.norm(0, 0.9), name=name), ActionNoise(stats.uniform(0, 0.01), True)]
    model = MonteCarlo(env=lambda: pushed(disturbance=noises), seed=0).learn(total_episodes=2_000)
    Run.load(saved(model)).report(tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text()
    assert "<b>wind" not in html
    expected = [
        headline(model.estimate()),
        "above 2. The score is the last risk of its steps, over at most 4 steps.",
        f"{name}norm(0, 0.9), at each step",
        "ActionNoiseuniform(0, 0.01), once an episode",
        f"Shift{name}",
    ]
    places = [Tags(html).text.index(words) for words in expected]
    assert places == sorted(places)


def test_a_nominal_that_is_replaced_is_the_one_reported():
    assert not MonteCarlo(env=pushed(), nominal=stats.laplace()).run.identity.labels.sources


@pytest.mark.parametrize(
    ("probability", "high", "reliable", "words"),
    [
        (1.977e-5, 1.9999e-5, True, "About 1 in 50,600 episodes fails, and at most 1 in 50,000, with 95% confidence."),
        (0.1234, 0.1301, True, "About 12.3% of episodes fail, and at most 13.1%,"),
        (1e-6, 1.0001e-6, True, "About 1 in 1 million episodes fails, and at most 1 in 999,000,"),
        (8e-10, 1e-9, True, "1 in 1.25 billion episodes fails, and at most 1 in 1 billion,"),
        (1e-300, 1.0, False, "This result is NOT reliable: about 1 in 1.00e+300 episodes fails, and at most 100%,"),
        (0.0, 0.03, False, "no failure counts towards it, which shows only a rate of at most 1 in 33.3,"),
    ],
)
def test_the_first_sentence_rounds_its_bound_to_the_safe_side(probability, high, reliable, words):
    assert words in headline(Estimate(probability, 0.0, (0.0, high), 1, 1, 1, 1.0, 0.0, reliable, (), ""))
