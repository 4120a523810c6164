"""The examples, and the Python in the README and the manual, at small budgets."""

import importlib
import inspect
import re
import shlex
import shutil
from dataclasses import fields

import gymnasium as gym
import numpy as np
import pytest
from scipy import linalg, stats
from stable_baselines3 import PPO

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from algorithms.base import RareEventAlgorithm
from algorithms.cli import build_parser
from algorithms.training.settings import Settings
from examples.batched_pole import Pole
from rare_gym import check_problem
from tests.problems import ROOT, assert_agrees, saved, short_walk, sized
from tests.wrapping.test_audit import no_findings

pytestmark = no_findings
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def cartpole_steps(example, agent):
    def control(observation, noise):
        return int(example.GAINS @ (observation + noise) > 0)

    return gym.make("CartPole-v1"), control, lambda observation, info: abs(observation[2]), stats.norm(0, example.NOISE)


def cliff_steps(example, agent):
    def control(cell, slip):
        return slip - 1 if slip else example.keep_to_the_top(cell)

    nominal = stats.rv_discrete(values=(range(5), [1 - example.SLIP] + [example.SLIP / 4] * 4))
    return gym.make(example.ENV_ID), control, example.rows_towards_the_cliff, nominal


def pendulum_steps(example, agent):
    def control(observation, noise):
        seen = agent.get_vec_normalize_env().normalize_obs(observation)
        return np.clip(agent.predict(seen, deterministic=True)[0] + noise, -3, 3).astype(np.float32)

    return gym.make(example.ENV_ID), control, lambda observation, info: abs(observation[1]), stats.norm(0, 0.2)


def highway_steps(example, agent):
    def control(observation, error):
        seen = observation.copy()
        seen[1, 0] = example.gap(observation) + error[0]
        return example.cruise_control(seen)

    def risk(observation, info):
        return 0.0 if info["crashed"] else -example.gap(observation)

    return gym.make("highway-fast-v0", config=example.CONFIG), control, risk, stats.norm(0, 7)


@pytest.mark.parametrize(
    ("name", "budget", "steps"),
    [
        ("cartpole", [200], cartpole_steps),
        ("cliff_walking", [200], cliff_steps),
        ("inverted_pendulum", [140, 1024], pendulum_steps),
        ("highway", [8], highway_steps),
    ],
)
def test_example_estimates_the_problem_that_it_describes(name, budget, steps, capsys, monkeypatch):
    """Its recorded episodes are played again on the bare environment."""
    trained = {}
    for algorithm in (RareEventAlgorithm, PPO):

        def learn_and_keep(model, *args, learn=algorithm.learn, key=algorithm, **keywords):
            return trained.setdefault(key, learn(model, *args, **keywords))

        monkeypatch.setattr(algorithm, "learn", learn_and_keep)
    example = importlib.import_module(f"examples.{name}")
    example.main(*budget)
    model = trained[RareEventAlgorithm]
    assert model.estimate().n_episodes == budget[0]
    assert str(model.estimate()) in capsys.readouterr().out

    env, control, risk, nominal = steps(example, trained.get(PPO))
    for episode in model.run.failure_store.nominal.failures[:3] + model.failures(2):
        observation, risks = env.reset(seed=episode.seed)[0], []
        for disturbance in episode.disturbances:
            observation, *_, info = env.step(control(observation, disturbance))
            risks.append(risk(observation, info))
        # A network's float32 sums round otherwise in a batch.
        assert episode.score == pytest.approx(max(risks), rel=1e-5 if PPO in trained else 0, abs=0)
        log_density = getattr(nominal, "logpdf", None) or nominal.logpmf
        assert episode.log_likelihood == pytest.approx(log_density(episode.disturbances).sum())


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
def test_page_runs(page, tmp_path, monkeypatch):
    learn, results = RareEventAlgorithm.learn, []

    def learn_briefly(model, *args, **kwargs):
        most = {"failures.md": sized(3_000, 6_000), "README.md": 1_000}.get(page.name, 300)  # those two need failures
        kwargs["total_episodes"] = min(most, kwargs.get("total_episodes", most))
        results.append(learn(model, *args, **kwargs).estimate())
        return model

    monkeypatch.setattr(RareEventAlgorithm, "learn", learn_briefly)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in python_blocks(page):
        exec(block, namespace)
    assert len(results) >= sum(".learn(" in block and "def test" not in block for block in python_blocks(page))
    assert not any("table of transitions" in warning for result in results for warning in result.warnings)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_commands_parse_and_links_resolve(page):
    text = page.read_text()
    for command in re.findall(r"^rare-gym (.*)$", text, flags=re.MULTILINE):
        if not command.startswith(("tells", "is ")):
            assert build_parser().parse_args(shlex.split(command, comments=True)).command
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], (path, anchor)


def test_the_index_leads_to_every_page():
    index = (ROOT / "docs" / "README.md").read_text()
    assert [page for page in (ROOT / "docs").glob("*/*.md") if f"({page.parent.name}/{page.name})" not in index] == []


def test_the_manuals_toy_family_joins_by_itself_and_is_weighed_rightly():
    definitions = python_blocks(ROOT / "docs" / "methods" / "architecture.md")[0]
    assert len(definitions.splitlines()) < 40
    namespace = {"__name__": "page"}
    exec(definitions, namespace)
    env = short_walk(lower_threshold=30)
    model = PGAIS(namespace["ShiftPolicy"], env, seed=0, gradient_steps=1).learn(total_episodes=2_000)
    model = PGAIS.load(saved(model), env)
    assert_agrees(model.estimate(n_episodes=20_000), stats.norm.sf(3), precision=0.02)
    drawn_by = {one.family: count for one, count in zip(model.plan.mixture.components, model.plan.counts, strict=True)}
    assert drawn_by["shift"] > drawn_by["tilt"]  # which has hardly been trained

    without = saved(PGAIS(env=env, seed=0).learn(total_episodes=250))
    later = PGAIS.load(without, env, policy=namespace["ShiftPolicy"])
    assert later.learn(total_episodes=125, reset_num_timesteps=False).policy.shift.fitted["mean"] > 0


def test_every_option_is_documented():
    text = (ROOT / "docs" / "guide" / "api.md").read_text()
    options = {name for one in (PGAIS, VBAIS, CEM) for name in inspect.signature(one).parameters}
    assert [field.name for field in fields(Settings) if field.name in options and f"`{field.name}`" not in text] == []


def test_the_batched_example_keeps_the_contract_and_is_the_one_in_the_manual():
    assert check_problem(Pole(), verbose=False).ok
    assert inspect.getsource(Pole) in (ROOT / "docs" / "guide" / "other-models.md").read_text()


def test_the_temporal_logic_example_scores_three_steps_running():
    pytest.importorskip("rtamt")
    problem = importlib.import_module("examples.temporal_logic").make_problem
    episodes = MonteCarlo(env=problem, seed=0).learn(total_episodes=10).run.failure_store.nominal.failures
    windows = [np.lib.stride_tricks.sliding_window_view(abs(one.observations[:, 2]), 3) for one in episodes]
    assert [one.score for one in episodes] == pytest.approx([part.min(axis=1).max() - 0.1 for part in windows])


def test_the_motor_drive_settles_where_its_sensors_gain_puts_it():
    """Integral control holds the measured current at its set point, so the true one is that over the gain."""
    drive = importlib.import_module("examples.motor_drive")
    env = drive.make_problem()
    for error in (0.0, -0.08):
        env.reset(seed=0)
        for _ in range(40):
            observation, score, *_ = env.step(np.array([error, error, 0, 0, 0, 0]))
        assert abs(drive.current_vector(*observation[:2])) == pytest.approx(drive.RATED / (1 + error), rel=0.015)
        assert score == pytest.approx(drive.RATED / (1 + error), rel=0.015)


def test_the_lander_example_flies_the_stock_lander_with_its_draws(capsys):
    example = importlib.import_module("examples.lunar_lander")
    example.main(20)
    assert "Reliable               NO" in capsys.readouterr().out
    problem = example.make_problem()
    assert (problem.once_per_episode.sum(), problem.action_space.shape) == (16, (26,))
    # The hardest shove to the right, by the two draws before the first step's two.
    problem.reset(seed=0)
    assert problem.step(5.0 * (np.arange(26) == 12))[0][2] > 0.7


def learned_by(example, episodes, monkeypatch):
    learn, models = RareEventAlgorithm.learn, []
    monkeypatch.setattr(RareEventAlgorithm, "learn", lambda *a, **k: models.append(learn(*a, **k)) or models[0])
    example.main(episodes)
    return models[0].estimate()


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("cc"), reason="It compiles its FMU.")
def test_the_fmu_example_agrees_with_the_linear_system(monkeypatch, started):
    example = importlib.import_module("examples.fmu_carriage")
    mass, friction = 2.0, 0.8
    held = linalg.expm(example.PERIOD * np.array([[0, 1, 0], [0, -friction / mass, 1 / mass], [0, 0, 0]]))[:2]
    loop = held[:, :2] - np.outer(held[:, 2], example.GAINS)
    powers = np.array([np.linalg.matrix_power(loop, n)[0] for n in range(example.HORIZON + 1)])
    miss = stats.norm(-example.MARK * powers[-1, 0], example.FORCE_NOISE * np.linalg.norm(powers[:-1] @ held[:, 2]))
    truth = miss.sf(example.TOLERANCE) + miss.cdf(-example.TOLERANCE)
    assert_agrees(learned_by(example, 4_000, monkeypatch), truth)


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("awk"), reason="Its program is an awk script.")
def test_the_external_program_agrees_with_its_recursion_and_leaves_no_folder(monkeypatch, tmp_path, started):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result = learned_by(importlib.import_module("examples.external_program"), 2_500, monkeypatch)
    assert_agrees(result, stats.norm.sf(4.5, scale=0.9 * np.linalg.norm(0.5 ** np.arange(4))))
    assert not list(tmp_path.glob("*/*/state.txt"))
