"""Plain Monte Carlo: the paper's equation 5 with the nominal as the proposal, so that every weight is 1."""

from typing import Any, ClassVar

import torch as th

from algorithms.base import RareEventAlgorithm
from algorithms.proposals.constant import ConstantPolicy
from algorithms.sb3.arguments import AnyEnv, with_preset
from algorithms.training.budget import BATCH_SIZES
from algorithms.training.settings import ONE_DISTRIBUTION

COUNTING_AFTER = 10_000  # episodes after which Monte Carlo's batches grow, to spread their overhead
COUNTING_SHARE = 10  # such a batch is this many times smaller than the run, so that a stop comes in time
COUNTING_STEPS = 200_000  # and holds at most this many steps, for memory


class MonteCarlo(RareEventAlgorithm):
    """Counts failures under the nominal. Its interval is the exact binomial one.

    :param policy: "MlpPolicy", which serves any observation.
    :param env: an id, a `gym.Env`, a function that makes one, an SB3 `VecEnv` or a Gymnasium `VectorEnv`.
    :param nominal: the distribution that the actions really have; by default the environment's `nominal`.
    :param threshold: an episode fails when its return is above this; by default its `failure_threshold`.
    :param n_envs: episodes side by side, for an id or a function: 32, 64 with a batched controller, all if built in.
    :param n_workers: simulate on this many Ray workers.
    :param preset: "paper" changes nothing here.
    :param seed: fixes the run; by default one is drawn, and kept as `model.seed`.
    :param episodes_per_batch: episodes between two looks at the limits; by default sized to the budget.
    :param max_episode_steps: a longer episode raises.
    :param on_error: "raise" stops at an episode that raises or scores NaN; "bound" counts it as a failure.
    :param episode_timeout: run the simulator in other processes; an episode that dies or outlasts these seconds raises.
    :param probe: check with a few extra episodes that the simulator is, and stays, one problem.
    :param device: for torch.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param verbose: 1 prints the logged values after each batch.
    """

    algorithm_name = "MonteCarlo"
    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ConstantPolicy, "MultiInputPolicy": ConstantPolicy}
    adaptive = False

    @with_preset({})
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
        device: th.device | str = "cpu",
        tensorboard_log: str | None = None,
        verbose: int = 0,
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(locals() | {"fixed": ONE_DISTRIBUTION})

    def train(self) -> None:
        """Never called: the nominal is the proposal."""

    def _batch_size(self) -> int | None:
        """With nothing to learn between batches, a long run can take large ones."""
        if self.settings.episodes_per_batch or self.record.n_episodes < COUNTING_AFTER:
            return self.settings.episodes_per_batch
        by_share = self.record.n_episodes // COUNTING_SHARE
        by_memory = int(COUNTING_STEPS / self.mean_length)
        return max(BATCH_SIZES[-1], min(by_share, by_memory))
