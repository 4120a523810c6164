"""A short trial of a problem, to find what would spoil an estimate before any budget is spent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rare_gym.common.attributes import MISSING_NOMINAL, MISSING_THRESHOLD, find_attribute, layers
from rare_gym.common.crashes import CRASHES, as_crash, exit_as_crash
from rare_gym.common.flat import action_bounds, flatten_observations, observation_size, shape_actions
from rare_gym.common.interface import ProblemError, checked_reset, refuse_old_gym
from rare_gym.common.validation import count, finite
from rare_gym.envs.batchable import batchable_core
from rare_gym.envs.contract import batch_findings
from rare_gym.nominal import Nominal, is_state_dependent, parse_nominal
from rare_gym.nominal.base import clipping_notice
from rare_gym.wrapping.audit import AUDIT, findings_of
from rare_gym.wrapping.outside import refuse_changed_meaning, scored_step

FAR_STARTS = (3.0, -3.0, 5.0, -5.0)  # deviations, for the values that an episode holds


@dataclass(frozen=True)
class ProblemReport:
    """What `check_problem` found, each finding in plain words with its fix."""

    findings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.findings

    def __str__(self) -> str:
        if self.ok:
            return "The trial found nothing that would spoil an estimate."
        return "\n".join(f"- {finding}" for finding in self.findings)


class _Trial(NamedTuple):
    observations: np.ndarray
    score: float


class _TrialStopped(Exception):
    pass


@exit_as_crash()
def check_problem(
    env: gym.Env | str | Callable[[], gym.Env],
    nominal: Any = None,
    threshold: float | None = None,
    n_episodes: int = 30,
    max_episode_steps: int = 10_000,
    verbose: bool = True,
) -> ProblemReport:
    """Run a few nominal episodes, and print and return what would spoil an estimate."""
    n_episodes = count("n_episodes", n_episodes, 2)
    max_episode_steps = count("max_episode_steps", max_episode_steps)
    plain = gym.make(env) if isinstance(env, str) else env() if callable(env) else env
    refuse_old_gym(plain)
    if not isinstance(plain, gym.Env):
        raise TypeError(f"check_problem takes one plain environment, its id or a function that makes it; got {env!r}.")
    findings: list[str] = []
    try:
        threshold = find_attribute(plain, "failure_threshold") if threshold is None else threshold
        if nominal is None and (nominal := find_attribute(plain, "nominal")) is not None:
            refuse_changed_meaning(layers(plain), is_state_dependent(nominal))
        parsed = _check_description(plain, nominal, threshold, findings)
        if parsed is not None:
            _check_episodes(plain, parsed, threshold, n_episodes, max_episode_steps, findings)
            findings += _audit(plain, parsed, threshold, max_episode_steps)
            if (core := batchable_core(plain)) is not None:
                findings += batch_findings(core, parsed, n_episodes, max_episode_steps)
    except (_TrialStopped, ProblemError) as stop:
        findings.append(str(stop))
    finally:
        if plain is not env:
            plain.close()
    report = ProblemReport(tuple(findings))
    if verbose:
        print(report)
    return report


def _check_description(env: gym.Env, nominal: Any, threshold: Any, findings: list[str]) -> Nominal | None:
    if threshold is None:
        findings.append(MISSING_THRESHOLD)
    if nominal is None:
        findings.append(MISSING_NOMINAL)
        return None
    try:
        if threshold is not None:
            finite("threshold", threshold)
        observation_size(env.observation_space)
        return parse_nominal(nominal, env.observation_space, env.action_space)
    except ValueError as error:
        raise _TrialStopped(error) from None


def _check_episodes(
    env: gym.Env, nominal: Nominal, threshold: float | None, n_episodes: int, step_limit: int, findings: list[str]
) -> None:
    trials = [_run(env, nominal, seed, step_limit) for seed in range(n_episodes)]
    if notice := clipping_notice(nominal.given(trials[0].observations[:1])):
        findings.append(notice)

    scores = np.array([trial.score for trial in trials])
    if (scores == scores[0]).all():
        findings.append(
            f"The score never varies: it was {scores[0]:g} in all {n_episodes} episodes. The estimators climb towards "
            "failure by the score, so make it grow as failure comes nearer (a distance, an angle, a load)."
        )
    elif threshold is not None and (scores > threshold).all():
        findings.append(
            f"All {n_episodes} episodes failed. An episode fails when its return is above {threshold:g}: "
            "check the threshold, and that a higher score means worse."
        )

    repeats = [(trials[seed], _run(env, nominal, seed, step_limit)) for seed in range(min(5, n_episodes))]
    if any(
        not np.array_equal(first.observations[0], again.observations[0], equal_nan=True) for first, again in repeats
    ):
        findings.append(
            "reset ignores its seed: the same seed gave two different starts, so runs and failures cannot be "
            "repeated. Call super().reset(seed=seed), and draw from self.np_random."
        )
    elif any(
        not np.array_equal(a.observations, b.observations, equal_nan=True) or a.score != b.score for a, b in repeats
    ):
        findings.append(
            "The same seed and disturbances gave two different episodes. Draw all randomness from self.np_random, "
            "and clear in reset() whatever the environment or the controller remembers."
        )


def _audit(env: gym.Env, nominal: Nominal, threshold: float | None, step_limit: int) -> list[str]:
    """What the wrapper has noticed. Nominal episodes seldom start near failure, so a few more start far out."""
    if np.any(find_attribute(env, "once_per_episode")):
        for seed, deviate in enumerate(FAR_STARTS):
            try:
                _run(env, nominal, seed, step_limit, deviate)
            except CRASHES as error:  # so far out that is no fault of the problem's
                as_crash(error)
    return findings_of([find_attribute(env, AUDIT)], threshold)


def _run(env: gym.Env, nominal: Nominal, seed: int, step_limit: int, first_deviate: float | None = None) -> _Trial:
    rng = np.random.default_rng([seed, 1])
    low, high = action_bounds(env.action_space)
    rows = [flatten_observations(env.observation_space, [checked_reset(env, seed=seed)[0]])]
    score = 0.0
    ended = False
    while True:
        if np.isnan(score):
            raise _TrialStopped(
                f"The score is NaN in episode {seed}, step {len(rows) - 1}. Make it a number at every step."
            )
        if ended:
            return _Trial(np.concatenate(rows), score)
        if len(rows) > step_limit:
            raise _TrialStopped(
                f"An episode had not ended after {step_limit} steps, and may never end. Give AdversarialWrapper a "
                "horizon=, wrap the environment in TimeLimit, or raise max_episode_steps=."
            )
        try:
            distribution = nominal.given(rows[-1])
        except ValueError as error:
            raise _TrialStopped(error) from None
        draws = distribution.sample(1, rng)
        if first_deviate is not None and len(rows) == 1:
            draws[:, : distribution.layout.n_normals] = first_deviate
        action = distribution.actions(draws).clip(low, high)
        observation, reward, ended, _ = scored_step(env, shape_actions(env.action_space, action)[0])
        rows.append(flatten_observations(env.observation_space, [observation]))
        score += reward
