import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from tests.problems import CONTINUOUS, normal_sum, short_walk

ALL = [PGAIS, VBAIS, CEM, MonteCarlo]


@pytest.mark.parametrize("algorithm", ALL)
def test_budget_of_episodes_is_exact(algorithm):
    env = normal_sum()
    model = algorithm("MlpPolicy", env, seed=0, probe=False)
    assert isinstance(model, BaseAlgorithm)
    assert model.learn(total_episodes=333) is model
    result = model.estimate()
    assert len(env.seeds) == env.episodes_ended == result.n_episodes == 333
    assert env.steps_taken == result.n_steps == model.num_timesteps == 999


def test_budget_of_timesteps():
    assert 5_000 <= PGAIS(env=short_walk(), seed=0).learn(5_000).num_timesteps <= 5_004


@pytest.mark.parametrize("algorithm", ALL)
def test_same_seed_same_result(algorithm):
    first, again, other = (
        algorithm(env=short_walk(failure_threshold=2), seed=seed).learn(total_episodes=400).estimate().to_dict()
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_neighbouring_seeds_share_no_stream():
    envs = [normal_sum(), normal_sum()]
    for seed, env in enumerate(envs):
        MonteCarlo(env=env, seed=seed, probe=False).learn(total_episodes=300)
    assert len(set(envs[0].seeds + envs[1].seeds)) == 600
    assert len(np.unique(envs[0].actions + envs[1].actions)) == 1800


def test_global_settings_are_left_alone():
    th.set_num_threads(2)
    before = th.get_rng_state()
    PGAIS(env=short_walk(), seed=0).learn(total_episodes=300)
    assert th.get_num_threads() == 2
    assert th.equal(before, th.get_rng_state())
    th.set_num_threads(1)


def test_checkpoint_and_eval_callbacks(tmp_path):
    evaluation = EvalCallback(
        Monitor(short_walk()), eval_freq=1_000, n_eval_episodes=3, log_path=str(tmp_path), verbose=0
    )
    plain = PGAIS(env=short_walk(), seed=0).learn(total_episodes=500)
    model = PGAIS(env=short_walk(), seed=0).learn(
        total_episodes=500, callback=[CheckpointCallback(1_000, str(tmp_path)), evaluation]
    )
    assert evaluation.evaluations_timesteps == [1_000, 2_000]
    assert PGAIS.load(tmp_path / "rl_model_1000_steps").estimate().n_episodes == 250
    assert model.estimate().to_dict() == plain.estimate().to_dict()


class StopAt(BaseCallback):
    def _on_step(self):
        return self.num_timesteps < 700


@pytest.mark.parametrize("callback", [StopAt(), StopTrainingOnMaxEpisodes(200)])
def test_a_callback_stops_the_run_after_its_batch(callback):
    result = (
        PGAIS(env=short_walk(), seed=0, episodes_per_batch=100)
        .learn(total_episodes=5_000, callback=callback)
        .estimate()
    )
    assert (result.n_episodes, result.stop_reason) == (200, "callback")


def test_tensorboard_schedule_and_progress_bar(tmp_path, capsys):
    model = PGAIS(
        env=short_walk(), seed=0, tensorboard_log=str(tmp_path), learning_rate=lambda left: 1e-2 * left + 1e-4
    )
    model.learn(total_episodes=1_000, tb_log_name="walk", progress_bar=True)
    events = EventAccumulator(str(tmp_path / "walk_1")).Reload()
    assert {"rollout/level", "rollout/failure_fraction", "estimate/effective_sample_size"} <= set(
        events.Tags()["scalars"]
    )
    assert events.Scalars("estimate/probability")[-1].value == pytest.approx(model.estimate().probability)
    assert events.Scalars("train/learning_rate")[-1].value == pytest.approx(1e-4)
    assert model.policy.optimizer.param_groups[0]["lr"] == pytest.approx(1e-4)
    assert "100%" in capsys.readouterr().err


def test_policy_kwargs_and_saved_policy(tmp_path):
    kwargs = {"net_arch": [7], "activation_fn": th.nn.Tanh, "optimizer_class": th.optim.RMSprop}
    model = PGAIS(env=short_walk(), seed=0, policy_kwargs=kwargs, device="auto").learn(total_episodes=500)
    assert model.policy.actor.network.weight0.shape[1] == 7
    assert isinstance(model.policy.optimizer, th.optim.RMSprop)
    model.policy.save(tmp_path / "policy")
    observation = np.array([1.0, 0.5])
    loaded = type(model.policy).load(tmp_path / "policy", device="cpu")
    assert loaded.predict(observation, deterministic=True)[0] == model.predict(observation, deterministic=True)[0]


def test_predict_draws_from_the_proposal(pendulum_run):
    scores, _ = evaluate_policy(
        pendulum_run, Monitor(gym.make(CONTINUOUS)), 30, deterministic=False, return_episode_rewards=True
    )
    assert np.mean(np.array(scores) > np.pi / 4) > 0.3
    assert pendulum_run.predict(np.zeros(3))[0].shape == (1,)
    assert pendulum_run.predict(np.zeros((5, 3)))[0].shape == (5, 1)


def test_second_learn_starts_a_new_record_unless_told_otherwise():
    model = CEM(env=short_walk(), seed=0).learn(total_episodes=300)
    assert model.learn(total_episodes=200, reset_num_timesteps=False).estimate().n_episodes == 500
    assert model.learn(total_episodes=100).estimate().n_episodes == 100


@pytest.mark.parametrize(
    ("algorithm", "options", "words"),
    [
        (PGAIS, {"n_proposal": 2}, "Did you mean 'n_proposals'"),
        (PGAIS, {"n_proposals": 0}, "n_proposals"),
        (PGAIS, {"preset": "papers"}, "'paper'"),
        (PGAIS, {"learning_rate": float("nan")}, "learning_rate"),
        (PGAIS, {"threshold": float("nan")}, "threshold"),
        (PGAIS, {"policy": "CnnPolicy"}, "MlpPolicy"),
        (PGAIS, {"policy_kwargs": {"log_std_init": 0}}, "log_std_init"),
        (PGAIS, {"target_kl": 0.1}, "batch_size=None"),
        (PGAIS, {"n_envs": 4}, "one instance"),
        (VBAIS, {"baseline": True}, "no option 'baseline'"),
        (CEM, {"learning_rate": 0.1}, "no option 'learning_rate'"),
        (MonteCarlo, {"defensive": True}, "no option 'defensive'"),
    ],
)
def test_bad_options_raise_before_simulating(algorithm, options, words):
    env = normal_sum()
    with pytest.raises((ValueError, TypeError), match=words):
        algorithm(env=env, **options)
    assert not env.seeds


@pytest.mark.parametrize(
    "budget", [{}, {"total_episodes": 0}, {"total_timesteps": -1}, {"max_seconds": 0}, {"target_relative_error": 2}]
)
def test_bad_budgets_raise_and_lose_nothing(budget):
    model = MonteCarlo(env=short_walk()).learn(total_episodes=10)
    with pytest.raises(ValueError, match=next(iter(budget), "needs a budget")):
        model.learn(**budget)
    assert model.estimate().n_episodes == 10
