import io
import json
import os
import pickle
import threading
import tomllib
import warnings
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from packaging.requirements import Requirement
from packaging.version import Version
from scipy import stats

import algorithms
from algorithms import CEM, PGAIS, VBAIS, MonteCarlo, Run
from algorithms.proposals.policies import ProposalPolicy
from algorithms.run.archive import ARRAYS, FORMAT_VERSION
from rare_gym import AdversarialWrapper, ObservationNoise
from tests import version_2
from tests.problems import CONTINUOUS, FIXTURES, ROOT, WALK, assert_agrees, normal_sum, short_walk


@pytest.fixture
def saved(tmp_path):
    CEM(env=short_walk(), seed=0).learn(total_episodes=250).save(tmp_path / "run")
    return tmp_path / "run.zip"


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (PGAIS, {"n_proposals": 2}),
        (PGAIS, {"baseline": True}),
        (VBAIS, {"gradient_steps": 4}),
        (CEM, {}),
        (MonteCarlo, {}),
    ],
)
def test_a_resumed_run_is_the_uninterrupted_run(algorithm, options):
    model = algorithm(env=short_walk(width=3, failure_threshold=2), seed=0, **options).learn(total_episodes=500)
    file = io.BytesIO()
    model.save(file)
    loaded = algorithm.load(file, env=short_walk(width=3, failure_threshold=2))
    assert loaded.estimate().to_dict() == model.estimate().to_dict()
    for run in (model, loaded):
        run.learn(total_episodes=375, reset_num_timesteps=False)
    assert loaded.estimate().to_dict() == model.estimate().to_dict()
    assert len(np.unique(loaded.record.to_arrays()["scores"])) == 875
    assert [one.seed for one in loaded.failures(9, "weighted")] == [one.seed for one in model.failures(9, "weighted")]


def test_load_without_an_environment_then_set_env(saved):
    model = CEM.load(saved)
    assert model.estimate().n_episodes == 250
    assert model.predict(np.zeros(2))[0].shape == (1,)
    with pytest.raises(ValueError, match="set_env"):
        model.learn(total_episodes=5)
    model.set_env(short_walk())
    assert model.learn(total_episodes=5, reset_num_timesteps=False).estimate().n_episodes == 255


@pytest.mark.parametrize(
    ("kwargs", "words"),
    [
        ({"env": short_walk(failure_threshold=3.5)}, "another threshold"),
        ({"env": short_walk(), "threshold": 2.0}, "another threshold"),
        ({"threshold": 2.0}, "another threshold"),
        ({"env": short_walk(), "nominal": stats.norm(0, 1.001)}, "another nominal"),
        ({"nominal": stats.laplace()}, "another nominal"),
        ({"env": short_walk(lower_threshold=2.0)}, "another lower_threshold"),
        ({"env": short_walk(width=2)}, "spaces do not match"),
    ],
)
def test_two_problems_are_never_mixed(saved, kwargs, words):
    with pytest.raises(ValueError, match=words):
        CEM.load(saved, **kwargs)


def test_given_nominal_and_threshold_come_back(tmp_path):
    CEM(env=normal_sum, nominal=stats.norm(0, 2), threshold=1.0, seed=0).learn(total_episodes=50).save(tmp_path / "run")
    model = CEM.load(tmp_path / "run", env=normal_sum)
    assert (model.identity.threshold, model.nominal.std()) == (1.0, 2.0)


def test_a_nominal_that_cannot_be_pickled_costs_nothing(tmp_path):
    lock = threading.Lock()

    def nominal(observation):
        with lock:
            return stats.norm()

    MonteCarlo(env=short_walk(), nominal=nominal).learn(total_episodes=5).save(tmp_path / "run")
    assert MonteCarlo.load(tmp_path / "run").estimate().n_episodes == 5
    assert MonteCarlo.load(tmp_path / "run", env=short_walk(), nominal=nominal).estimate().n_episodes == 5


@pytest.mark.parametrize(("error", "reason"), [(KeyboardInterrupt, "interrupted"), (ZeroDivisionError, "error")])
def test_finished_batches_survive(error, reason, tmp_path):
    def value(action):
        if env.steps_taken == 700:
            raise error
        return action[0]

    env = normal_sum(value=value)
    model = PGAIS(env=env, seed=0, episodes_per_batch=100, probe=False)
    with pytest.raises(error):
        model.learn(total_episodes=1_000)
    model.save(tmp_path / "run")
    resumed = PGAIS.load(tmp_path / "run", env=env)
    assert (resumed.estimate().n_episodes, resumed.estimate().stop_reason) == (200, reason)
    resumed.learn(total_episodes=100, reset_num_timesteps=False)
    assert env.seeds[200:234] == env.seeds[234:268] and len(set(env.seeds)) == 300


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        CEM(env=short_walk()).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-5000] + bytes([b[-5000] ^ 1]) + b[-4999:]]
)
def test_damaged_files(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        CEM.load(saved)


def test_newer_missing_and_other_algorithms_files(saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "newer.zip", "w") as archive:
        archive.writestr("rare_gym.json", json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(ValueError, match="Upgrade"):
        CEM.load(tmp_path / "newer.zip")
    with pytest.raises(FileNotFoundError, match="no saved run"):
        CEM.load(tmp_path / "absent")
    with pytest.raises(ValueError, match=r"CEM\.load"):
        PGAIS.load(saved)


def switching_cartpole():
    """A new model would tilt its control."""
    noise = ObservationNoise(stats.norm(0, 0.3))
    return AdversarialWrapper(
        gym.make("CartPole-v1"),
        lambda obs: int(obs[2] + obs[3] > 0),
        noise,
        lambda obs, *_: abs(obs[2]),
        0.06,
        horizon=4,
    )


@pytest.mark.parametrize(
    ("name", "algorithm", "env"),
    [
        ("pg_v1", PGAIS, gym.make(CONTINUOUS, failure_threshold=0.25, horizon=5)),
        ("vb_v1", VBAIS, gym.make(WALK, horizon=2, failure_threshold=2.5)),
        ("cem_v1", CEM, gym.make(WALK, horizon=2, failure_threshold=2.5)),
        ("mc_v1", MonteCarlo, gym.make(WALK, horizon=1, width=9, failure_threshold=2.0)),
        ("wrapped_v1", PGAIS, switching_cartpole),
    ],
)
def test_released_files_open_whole(name, algorithm, env):
    """Never regenerate these: they stand for what users have saved."""
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    model = algorithm.load(FIXTURES / f"{name}.zip", env=env)
    for field in ("probability", "standard_error", "n_episodes", "n_steps", "n_failures"):
        assert getattr(model.estimate(), field) == pytest.approx(expected[field], rel=1e-9)
    assert model.predict(np.array(expected["observation"]), deterministic=True)[0] == pytest.approx(
        expected["action"], rel=1e-4
    )
    assert model.replay().reproduced
    model.set_parameters(FIXTURES / f"{name}.zip")
    assert (
        model.learn(total_episodes=50, reset_num_timesteps=False).estimate().n_episodes == expected["n_episodes"] + 50
    )
    if "resumed" in expected:  # as the release went on; a network's steps would differ between machines
        assert model.estimate().probability == pytest.approx(expected["resumed"], rel=1e-5)


@pytest.mark.parametrize("name", version_2.RUNS)
def test_files_of_version_2_open_whole_replay_and_resume(name, tmp_path):
    """Never regenerate these either."""
    algorithm, make, truth, _ = version_2.RUNS[name]
    algorithm = getattr(algorithms, algorithm)
    path = FIXTURES / f"{name}_v2.zip"
    read = json.loads(path.with_suffix(".json").read_text())
    assert Run.load(path).format_version == 2
    model = algorithm.load(path, env=make)
    assert model.training_record.n_episodes == model.adaptive * read["estimate"]["n_episodes"]
    for run in (Run.load(path), model):
        found = run.estimate().to_dict()
        for field in read["estimate"].keys() - {"warnings", "reliable"}:
            then = read["estimate"][field]
            assert found[field] == (then if isinstance(then, str | None) else pytest.approx(then, rel=1e-9)), field
        corrected = {"paper": "as in the paper", "crashed": "cannot be had again"}.get(name)
        assert found["warnings"][: len(found["warnings"]) - bool(corrected)] == read["estimate"]["warnings"]
        assert not corrected or corrected in found["warnings"][-1]
        assert [failure.seed for failure in run.failures(3)] == read["seeds"]
        with warnings.catch_warnings(action="ignore"):
            assert [entry.spread for entry in run.sensitivity()] == pytest.approx(read["spreads"])
    observation = np.array(read["observation"])
    for opened in (model, algorithm.load(path)):
        assert opened.predict(observation, deterministic=True)[0] == pytest.approx(read["action"], rel=1e-4)
    assert all(model.replay(failure).reproduced for failure in model.failures(3))

    if name == "crashed":
        model.set_env(lambda: make(np.inf))
    model.learn(total_episodes=2_000, reset_num_timesteps=False).save(tmp_path / "run")
    result = algorithm.load(tmp_path / "run", env=None if name == "crashed" else make).estimate()
    assert result == model.estimate() and result.n_episodes == read["estimate"]["n_episodes"] + 2_000
    assert not corrected or corrected in result.warnings[-1]
    if truth is None:
        counted = MonteCarlo(env=make, seed=0).learn(total_episodes=1_000_000).estimate()
        assert_agrees(result, counted.probability, precision=0.15, truth_error=counted.standard_error)
    else:
        assert_agrees(result, truth, precision=0.15)


def test_pickled_classes_of_version_2_are_found():
    model = PGAIS.load(FIXTURES / "own_policy_v2.zip", env=version_2.slips)
    alone = ProposalPolicy.load(FIXTURES / "own_policy_v2.pth")
    assert type(model.policy).__name__ == "OwnPolicy"
    assert np.array_equal(alone.tabular.fitted["values"], model.policy.tabular.fitted["values"])
    assert th.equal(alone.sampler.network.weight0, model.policy.sampler.network.weight0)
    assert model.replay().reproduced
    result = model.learn(total_episodes=2_000, reset_num_timesteps=False).estimate()
    assert_agrees(result, version_2.RUNS["table"][2])


@pytest.mark.parametrize(
    "path",
    [
        "algorithms.proposals.constant.ConstantPolicy",
        "algorithms.proposals.critics.ValuePolicy",
        "algorithms.proposals.policies.BaselinePolicy",
        "rare_gym.flat.flatten_observations",
        "rare_gym.labels.Account",
        "rare_gym.sb3.FrozenNormalizer",
    ],
)
def test_what_a_policy_or_a_nominal_of_version_2_may_name_is_found(path):
    module, _, name = path.rpartition(".")
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name


def test_a_version_1_file_written_under_an_old_numpy_opens(tmp_path):
    """Before NumPy 2.2, `savez` took the keyword allow_pickle for one more array."""
    with zipfile.ZipFile(FIXTURES / "pg_v1.zip") as old, zipfile.ZipFile(tmp_path / "run.zip", "w") as new:
        for name in old.namelist():
            content = io.BytesIO(old.read(name))
            if name == ARRAYS:
                with zipfile.ZipFile(content, "a") as arrays, arrays.open("allow_pickle.npy", "w") as member:
                    np.save(member, False)
            new.writestr(name, content.getvalue())
    assert PGAIS.load(tmp_path / "run.zip").estimate().n_episodes == 600


def test_a_version_1_run_resumes_only_in_its_own_simulator_and_is_saved_anew(tmp_path):
    def pendulum(scale):
        return gym.wrappers.TransformAction(
            gym.make(CONTINUOUS, failure_threshold=0.25, horizon=5), lambda a: scale * a, None
        )

    with pytest.raises(ValueError, match="another simulator"):
        PGAIS.load(FIXTURES / "pg_v1.zip", env=pendulum(1.5))
    model = PGAIS.load(FIXTURES / "pg_v1.zip", env=pendulum(1))
    model.learn(total_episodes=20, reset_num_timesteps=False).save(tmp_path / "run")
    assert PGAIS.load(tmp_path / "run", env=pendulum(1)).estimate().to_dict() == model.estimate().to_dict()


def test_the_oldest_versions_that_are_tested_are_the_lowest_allowed():
    required = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    floors = {one.name: next(Version(end.version) for end in one.specifier if end.operator == ">=") for one in required}
    pins = [line.split("==") for line in (ROOT / "constraints-oldest.txt").read_text().splitlines() if "==" in line]
    assert {name: Version(version) for name, version in pins} == floors


def test_parameters_of_the_same_form_leave_the_training_episodes():
    model = PGAIS(env=short_walk(), seed=0).learn(total_episodes=250)
    model.set_parameters(model.get_parameters())
    assert len(model.rollout_buffer.data) == 250
