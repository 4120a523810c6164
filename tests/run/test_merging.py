"""Independent runs of one problem, added up."""

import copy
import io
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo, Run
from algorithms.estimation.doubts import REDRAWN
from tests import version_2
from tests.cli.test_cli import SHORT, call
from tests.problems import FIXTURES, LIGHT, SHORT_WALK_TRUTH, Drift, assert_agrees, saved, short_walk
from tests.simulation.test_crashes import Fragile
from tests.simulation.test_timeout import Struck
from tests.surrogates import problems as surrogates

pytestmark = pytest.mark.xdist_group("merging")


def counted(seed, episodes=2_000, env=short_walk, **options):
    return MonteCarlo(env=env, seed=seed, **options).learn(total_episodes=episodes)


def written(run):
    run.save(file := io.BytesIO())
    return Run.load(io.BytesIO(file.getvalue()))


@pytest.fixture(scope="module")
def models():
    budgets = (2_000, 2_000, 4_000)
    return [PGAIS(env=short_walk, seed=seed, **LIGHT).learn(total_episodes=n) for seed, n in enumerate(budgets)]


def test_runs_count_by_their_budgets(models):
    alone, whole = [model.estimate() for model in models], Run.merge(models).estimate()
    shares = np.array([0.25, 0.25, 0.5])
    assert_agrees(whole, SHORT_WALK_TRUTH)
    assert whole.probability == pytest.approx(shares @ [one.probability for one in alone])
    assert whole.standard_error == pytest.approx(np.linalg.norm(shares * [one.standard_error for one in alone]), 0.05)
    assert (whole.n_episodes, whole.n_failures) == (8_000, sum(one.n_failures for one in alone))
    assert whole.reliable and whole.stop_reason == "merged"


def test_an_outcome_never_sets_a_share():
    stopped = [CEM(env=short_walk, seed=seed).learn(target_relative_error=0.03 * seed) for seed in (1, 2)]
    alone = [model.estimate() for model in stopped]
    assert alone[0].n_episodes > alone[1].n_episodes
    assert Run.merge(stopped).estimate().probability == pytest.approx(np.mean([one.probability for one in alone]))


def test_plain_counts_add_up_to_the_binomial_interval():
    runs = [counted(seed, episodes) for seed, episodes in enumerate([100, 8_000, 12_000])]
    alone, whole = [run.estimate() for run in runs], Run.merge(runs).estimate()
    exact = stats.binomtest(sum(one.n_failures for one in alone), 20_100)
    assert whole.probability == pytest.approx(exact.statistic)
    assert whole.interval == pytest.approx(exact.proportion_ci())
    assert whole.reliable and not alone[0].reliable


def test_all_that_a_run_tells_is_told_of_the_whole_and_saved(models, tmp_path):
    whole = Run.merge([saved(model) for model in models])
    for run in (whole, written(whole), Run.merge([written(Run.merge(models[:2])), models[2].run])):
        assert run.estimate().to_dict() == whole.estimate().to_dict()
        assert [mode.share for mode in run.failure_modes()] == pytest.approx([0.5, 0.5], abs=0.1)
        (noise,) = run.sensitivity()
        # d log P / d log sigma of a two-sided normal tail
        assert noise.spread == pytest.approx(3 * stats.norm.pdf(3) / stats.norm.sf(3), abs=4 * noise.spread_error)
        curve = run.exceedance_curve([3.5], confidence=0.9999)
        assert curve.lower[0] < 2 * stats.norm.sf(3.5) < curve.upper[0] < 2 * curve.lower[0]
        assert models[0].replay(run.failures(1)[0]).reproduced
    whole.report(tmp_path / "all.html")
    assert "0, 1, 2" in (tmp_path / "all.html").read_text()
    whole.save(tmp_path / "all.zip")
    with pytest.raises(ValueError, match="Resume one of its runs"):
        PGAIS.load(tmp_path / "all.zip", short_walk)


def test_a_run_that_lost_one_side_makes_the_whole_unreliable(models):
    lost = copy.deepcopy(models[2].run)
    halved = [batch._replace(log_weights=batch.log_weights - np.log(2)) for batch in lost.record.batches]
    lost.record = lost.record.first(0)
    lost.record.add(*halved)
    whole = Run.merge([*models[:2], lost])
    assert lost.estimate().reliable
    for run in (whole, written(whole)):
        assert "The runs disagree beyond their errors: run 3" in run.estimate().warnings[0]


def test_the_fault_of_one_run_is_one_of_the_whole(models):
    doubted = copy.deepcopy(models[1].run)
    doubted.record.doubt(REDRAWN)
    assert Run.merge([models[0], doubted]).estimate().warnings == (f"Run 2: {REDRAWN.warning}",)
    doubted = copy.deepcopy(models[1].run)
    doubted.stop_reason = "running"
    assert "never ended" in Run.merge([models[0], doubted]).estimate().warnings[0]


def diverge():
    raise FloatingPointError


@pytest.mark.filterwarnings("ignore:An episode is undecided")
def test_crashes_stay_crashes():
    env = partial(Fragile, 3.0)
    bounded = [counted(seed, 500, env, on_error="bound", probe=False) for seed in (0, 1)]
    whole = Run.merge(bounded, probe=False)
    assert whole.estimate().n_undecided == sum(model.estimate().n_undecided for model in bounded) > 0
    assert whole.failures(kind="undecided")
    late, early = (MonteCarlo(env=partial(Struck, diverge), seed=0, episodes_per_batch=n) for n in (40, 50))
    for model in (late, early):
        with pytest.raises(FloatingPointError):
            model.learn(total_episodes=100)
    sound = counted(1, 500, Drift)
    assert "cut off" in Run.merge([sound, late]).estimate().warnings[0]
    with pytest.raises(ValueError, match="may hide a crash"):
        Run.merge([sound, early])


@pytest.mark.parametrize(
    ("env", "options", "words"),
    [
        (Drift, {"threshold": 2.5}, "threshold"),
        (Drift, {"nominal": stats.norm(0, 1.01)}, "nominal"),
        (partial(Drift, 1.01), {}, "simulator.*probe=False"),
        (short_walk, {}, "another"),
    ],
)
def test_another_problem_is_refused(env, options, words):
    with pytest.raises(ValueError, match=f"run 1 and run 2 have .*{words}"):
        Run.merge([counted(0, 50, Drift), counted(1, 50, env, **options)])


def test_episodes_that_would_count_twice_are_refused(models):
    checkpoint = saved(going := counted(7, 200))
    forked = MonteCarlo.load(saved(going), short_walk, seed=8).learn(total_episodes=200, reset_num_timesteps=False)
    twins = [models[0], CEM(env=short_walk, seed=0).learn(total_episodes=100)]
    for runs in ([going, going], [checkpoint, forked], twins, [Run.merge(models[:2]), models[1]]):
        with pytest.raises(ValueError, match="count twice"):
            Run.merge(runs)
    first = going.run
    assert Run.merge([first, going.learn(total_episodes=300)]).estimate().n_episodes == 500


@pytest.mark.parametrize("given", [[], "run.zip", None])
def test_it_takes_a_list(given):
    with pytest.raises(ValueError, match="list of runs"):
        Run.merge(given)


@pytest.mark.filterwarnings("ignore:It could not be checked")
def test_released_files_and_other_algorithms_merge():
    files = [FIXTURES / "vb_v2.zip", FIXTURES / "cem_v1.zip"]
    for pair in ([files[0], FIXTURES / "paper_v2.zip"], [files[1]] * 2):
        with pytest.raises(ValueError, match="count twice"):
            Run.merge(pair)
    new = VBAIS(env=version_2.walk, seed=1).learn(total_episodes=500)
    assert Run.merge([files[0], new]).estimate().n_episodes == 1_500
    with pytest.warns(UserWarning, match="could not be checked"):
        whole = written(Run.merge([files[1], new])).estimate()
    alone = [Run.load(files[1]).estimate(), new.estimate()]
    sizes, values = np.array([(one.n_episodes, one.probability) for one in alone]).T
    assert whole.probability == pytest.approx(np.average(values, weights=sizes))


def test_runs_with_a_surrogate_keep_their_control_variates(tmp_path):
    runs = [surrogates.run(surrogates.either_way, episodes=80, surrogate_episodes=500, seed=seed) for seed in (0, 1)]
    alone, whole = [run.estimate() for run in runs], written(Run.merge(runs))
    assert whole.estimate().probability == pytest.approx(np.mean([one.probability for one in alone]))
    assert whole.estimate().standard_error == pytest.approx(np.hypot(*(one.standard_error for one in alone)) / 2)
    whole.report(tmp_path / "all.html")


def test_the_command_gates_reports_and_replays_without_torch(capfd, tmp_path):
    files = [tmp_path / f"{seed}.zip" for seed in (1, 2)]
    for file in files:
        call(capfd, "estimate", *SHORT, "--algo", "mc", "--seed", file.stem, "--episodes", 10_000, "--save", file)
    out, page = tmp_path / "all.zip", tmp_path / "all.html"
    words = ["merge", *map(str, files), "--json", "--out", str(out)]
    code = f"import sys; from algorithms.cli import main; sys.exit(main({words}) or 'torch' in sys.modules)"
    printed = json.loads(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)
    assert printed == Run.load(out).estimate().to_dict() == Run.merge(files).estimate().to_dict()
    assert call(capfd, "merge", *files, "--fail-above", 1e-3, "--report", page)[0] == 4 and page.exists()
    assert call(capfd, "replay", out)[0] == 0
    for words, refusal in (
        (["merge", out, files[0]], "count twice"),
        (["merge", *files, "--out", files[0]], "1.zip"),
        (["estimate", "--resume", out], "merged run"),
    ):
        code, _, err = call(capfd, *words)
        assert code == 1 and refusal in err
