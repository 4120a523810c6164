"""No episode of the simulator is lost, or paid for twice."""

import json
import os
import signal
import subprocess
import sys
from functools import partial

import pytest

from algorithms import PGAIS, Run
from algorithms.simulation.probes import FIRST_SEED
from rare_gym.envs.walk import Walk
from tests.cli.test_cli import call
from tests.problems import ROOT, assert_agrees, saved, thorough
from tests.surrogates.problems import BRIEFLY, TRUTH, Metered, either_way, run

HASTY = BRIEFLY | {"surrogate_episodes": 250}


def but_probes(seeds):
    return [seed for seed in seeds if seed < FIRST_SEED]


@pytest.mark.parametrize("fatal", [thorough(5), 10, thorough(22), 70])
def test_a_run_that_is_cut_off_goes_on_where_it_was(fatal):
    """In the nominal episodes, the wide ones, a refinement, and a batch that counts."""
    seeds = []
    model = PGAIS(env=either_way(Metered(seeds, fatal)), surrogate="learned", **BRIEFLY)
    with pytest.raises(KeyboardInterrupt):
        model.learn(total_episodes=100)
    assert model.record.n_spent == len(seeds) == fatal
    owed = list(model.owed["run"].seeds[:, 0]) if model.owed else []
    assert bool(owed) == (fatal == 70)
    model = PGAIS.load(saved(model), either_way(Metered(seeds)))
    result = model.learn(total_episodes=160 - fatal, reset_num_timesteps=False).estimate()
    assert result.n_episodes == len(seeds) == 160
    assert all(seeds.count(seed) == 1 for seed in owed)
    assert_agrees(result, TRUTH, precision=0.15)


def test_the_same_seed_gives_the_same_run_and_the_bar_counts_real_episodes(capsys):
    model = PGAIS(env=either_way, surrogate="learned", **HASTY).learn(total_episodes=50, progress_bar=True)
    assert "50 episodes" in capsys.readouterr().err
    assert model.estimate().to_dict() == run(either_way, episodes=50, **HASTY).estimate().to_dict()


def test_a_limit_on_steps_ends_with_a_round():
    model = PGAIS(env=either_way, surrogate="learned", **HASTY).learn(total_timesteps=300)
    assert model.estimate().n_steps == pytest.approx(300, abs=12)
    assert not model.owed


def test_runs_of_two_kinds_are_not_mixed():
    walk = partial(Walk, 4, 1, 3.5)
    given = run(walk, walk, 50, **HASTY)
    with pytest.raises(ValueError, match="Give it to load"):
        PGAIS.load(saved(given), walk).learn(total_episodes=20, reset_num_timesteps=False)
    with pytest.raises(ValueError, match="with a surrogate"):
        PGAIS.load(saved(given), walk, surrogate=None, surrogate_episodes=None)
    with pytest.raises(ValueError, match="without a surrogate"):
        PGAIS.load(saved(PGAIS(env=walk).learn(total_episodes=16)), walk, surrogate=walk)
    with pytest.raises(ValueError, match="simulator"):
        PGAIS.load(saved(run(either_way, episodes=50, **HASTY)), either_way(controller=lambda obs: -0.1 * obs))
    resumed = PGAIS.load(saved(given), walk, surrogate=walk).learn(total_episodes=20, reset_num_timesteps=False)
    assert resumed.estimate().n_episodes == 70


PROBLEM = """
import os, signal
from pathlib import Path
from tests.problems import Drift

class Logged(Drift):
    def reset(self, *, seed=None, options=None):
        log = Path("seeds.txt")
        if os.environ.get("FATAL") == str(len(log.read_text().split())):
            os.kill(os.getpid(), signal.SIGKILL)
        log.write_text(f"{log.read_text()} {seed}")
        return super().reset(seed=seed)

def real():
    return Logged()

def model():
    return Drift(1.05)
"""


def test_the_command_has_each_episode_on_disk_when_it_is_killed(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem.py").write_text(PROBLEM)
    (tmp_path / "seeds.txt").write_text("")
    words = "estimate problem.py:real --surrogate problem.py:model --threshold -1 --episodes 60 --seed 0 --save run.zip"
    variables = os.environ | {"FATAL": "30", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", "import sys; from algorithms.cli import main; main(sys.argv[1:])", *words.split()]
    assert subprocess.run(command, env=variables, timeout=300).returncode == -signal.SIGKILL
    assert Run.load("run.zip").record.n_spent == 30
    _, output, _ = call(capfd, "estimate", "--resume", "run.zip", "--episodes", "30", "--json")
    seeds = list(map(int, (tmp_path / "seeds.txt").read_text().split()))
    assert json.loads(output)["n_episodes"] == len(seeds) == 60
    assert len(set(but_probes(seeds[30:])) & set(seeds[:30])) == 0
