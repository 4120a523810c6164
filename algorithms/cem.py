"""The cross-entropy method: the paper's state-independent baseline.

while the budget lasts:                                  (base.py)
    sample episodes from q, and record returns R and weights w
    raise the level towards the threshold
    q = the argmax of  sum_i sum_t 1{R_i > level} w_i log q(a)          (equation 9; `train`)
estimate the mean of 1{R > threshold} w                  (equation 5)
"""

from typing import Any, ClassVar

import numpy as np
import torch as th

from algorithms.base import RareEventAlgorithm
from algorithms.proposals.constant import ConstantPolicy
from algorithms.proposals.initial_state import InitialStates
from algorithms.proposals.tilt import Proposal
from algorithms.sb3.arguments import AnyEnv, with_preset
from algorithms.training import paper
from algorithms.training.settings import ONE_DISTRIBUTION

MIN_CATEGORY_RATIO = 1e-3  # CEM may make no possible category impossible, which would be a bias


class CEM(RareEventAlgorithm):
    """Estimates a rare failure probability with one distribution for every step. It has all else that PG-AIS has.

    :param policy: "MlpPolicy", which serves any observation.
    :param env: an id, a `gym.Env`, a function that makes one, an SB3 `VecEnv` or a Gymnasium `VectorEnv`.
    :param nominal: the distribution that the actions really have; by default the environment's `nominal`.
    :param threshold: an episode fails when its return is above this; by default its `failure_threshold`.
    :param n_envs: episodes side by side, for an id or a function: 32, 64 with a batched controller, all if built in.
    :param n_workers: simulate on this many Ray workers.
    :param preset: "paper" for the method as published. Options given beside it win.
    :param seed: fixes the run; by default one is drawn, and kept as `model.seed`.
    :param episodes_per_batch: episodes between two updates; by default sized to the budget.
    :param max_episode_steps: a longer episode raises.
    :param on_error: "raise" stops at an episode that raises or scores NaN; "bound" counts it as a failure.
    :param episode_timeout: run the simulator in other processes; an episode that dies or outlasts these seconds raises.
    :param probe: check with a few extra episodes that the simulator is, and stays, one problem.
    :param surrogate: for a slow simulator, train on a model: "learned", or a cheap one in any form of `env`.
    :param surrogate_episodes: of the surrogate, in a training from scratch; by default sized to their length.
    :param n_proposals: learned proposals in the mixture: the paper's M.
    :param defensive: add the nominal as one more proposal.
    :param share_floor: the part of a batch that the proposals split equally; the rest follows their elite weight.
    :param scout_share: the part of a batch for fixed, wide proposals that look for other ways to fail.
    :param nominal_share: the chance that a draw comes from the nominal itself, which bounds a step's weight.
    :param min_scale: the least product of a component's deviations, in units of the nominal's.
    :param level_rule: "weighted" raises the level so that no mode is lost; "quantile" is the paper's rule.
    :param elite_fraction: the part of a batch that stays above the level: the paper's rho.
    :param batch_weighting: "scheduled" counts only the later batches; "equal" counts all alike.
    :param replay_episodes: the most episodes kept for training.
    :param buffer_size: the most steps kept for training.
    :param cap_weights: cap the weights of the fit, so that a few heavy episodes do not decide it.
    :param device: for torch.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param verbose: 1 prints the logged values after each batch.
    """

    algorithm_name = "CEM"
    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ConstantPolicy, "MultiInputPolicy": ConstantPolicy}

    @with_preset(paper.CEM_OPTIONS)
    def __init__(
        self,
        policy: str | type[ConstantPolicy] = "MlpPolicy",
        env: AnyEnv | None = None,
        *,
        nominal: Any = None,
        threshold: float | None = None,
        n_envs: int | None = None,
        n_workers: int = 0,
        preset: str | None = None,
        seed: int | None = None,
        episodes_per_batch: int | None = None,
        max_episode_steps: int = 10_000,
        on_error: str = "raise",
        episode_timeout: float | None = None,
        probe: bool = True,
        surrogate: AnyEnv | None = None,
        surrogate_episodes: int | None = None,
        n_proposals: int = 1,
        defensive: bool = False,
        share_floor: float = 0.5,
        scout_share: float = 0.1,
        nominal_share: float = 0.01,
        min_scale: float = 0.6,
        level_rule: str = "weighted",
        elite_fraction: float = 0.2,
        batch_weighting: str = "scheduled",
        replay_episodes: int = 15_000,
        buffer_size: int = 1_000_000,
        cap_weights: bool = True,
        device: th.device | str = "cpu",
        tensorboard_log: str | None = None,
        verbose: int = 0,
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(locals() | {"fixed": ONE_DISTRIBUTION})

    def train(self) -> None:
        """Equation 9, in closed form."""
        data = self.rollout_buffer.data
        policy = self.policy
        found = self.rollout_buffer.elites(self.schedule.levels, self.settings.cap_weights)
        for member, elites in enumerate(found):
            episode_weights = np.zeros(len(data), dtype=np.float32)
            episode_weights[elites.episodes] = elites.weights / (elites.weights @ data.lengths[elites.episodes])
            self._fit(
                policy.sampler, member, data.draws, data.nominal_log_probs, np.repeat(episode_weights, data.lengths)
            )
        if (held := policy.initial_state.held) is not None:
            log_probs = policy.held_log_probs().repeat(len(data), axis=0)
            weights = self.rollout_buffer.pooled_weights(found)
            self._fit(held.sampler, 0, InitialStates.of(data, policy).held, log_probs, weights)

    def _fit(
        self, proposal: Proposal, member: int, draws: np.ndarray, log_probs: np.ndarray, weights: np.ndarray
    ) -> None:
        normals, choices = np.split(draws, [proposal.tilt.form.layout.n_normals], axis=1)
        tilt = [*self._fit_normals(normals, weights), *self._fit_choices(choices, log_probs, weights)]
        proposal.network.output_bias[member] = self.policy.tensor(np.concatenate(tilt))

    def _fit_normals(self, normals: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        if not normals.shape[1]:
            return []
        mean = weights @ normals
        floor = self.settings.min_scale
        deviation = np.sqrt(np.maximum(weights @ normals**2 - mean**2, 0.0))
        return [np.zeros(1), mean, np.log(np.maximum(deviation - floor, 1e-3) / (1 - floor))]

    def _fit_choices(self, choices: np.ndarray, log_probs: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """The tilt that turns the nominal's frequencies into the elites'."""
        tilts = []
        for index, made in enumerate(choices.T.astype(np.intp)):
            expected = weights @ np.exp(log_probs[:, index].astype(np.float64))
            observed = np.bincount(made, weights, len(expected))
            ratios = np.divide(observed, expected, out=np.ones_like(expected), where=expected > 0)
            tilts.append(np.log(np.maximum(ratios, MIN_CATEGORY_RATIO)))
        return tilts
