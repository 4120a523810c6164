"""The registered problems. Each `vector_entry_point` is a name here, so that specs stay serialisable."""

from functools import partial

import gymnasium as gym

from rare_gym.envs.chains import GamblersRuin, TandemQueue
from rare_gym.envs.pendulum import ContinuousPendulum, DiscretePendulum
from rare_gym.envs.vector import BatchedVectorEnv
from rare_gym.envs.walk import Walk

DiscretePendulumVector = partial(BatchedVectorEnv, DiscretePendulum)
ContinuousPendulumVector = partial(BatchedVectorEnv, ContinuousPendulum)
WalkVector = partial(BatchedVectorEnv, Walk)
TandemQueueVector = partial(BatchedVectorEnv, TandemQueue)
GamblersRuinVector = partial(BatchedVectorEnv, GamblersRuin)

CLASS_NAMES = {
    "AdversarialPendulumDiscrete-v0": "DiscretePendulum",
    "AdversarialPendulumContinuous-v0": "ContinuousPendulum",
    "AdversarialWalk-v0": "Walk",
    "AdversarialTandemQueue-v0": "TandemQueue",
    "AdversarialGamblersRuin-v0": "GamblersRuin",
}


def register() -> None:
    for env_id, name in CLASS_NAMES.items():
        gym.register(env_id, entry_point=f"{__name__}:{name}", vector_entry_point=f"{__name__}:{name}Vector")
