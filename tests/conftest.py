import os

for name, value in {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "SDL_VIDEODRIVER": "dummy"}.items():
    os.environ.setdefault(name, value)

import gymnasium as gym  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import algorithms  # noqa: E402  # lazily, so that xdist's controller imports no torch
import rare_gym  # noqa: E402, F401
from tests.processes import started  # noqa: E402, F401
from tests.repeats import is_repeat  # noqa: E402

settings.register_profile("seeded", derandomize=True, max_examples=50, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def pendulum_run():
    return algorithms.PGAIS("MlpPolicy", gym.make("AdversarialPendulumContinuous-v0"), seed=0).learn(
        total_episodes=10_000
    )


@pytest.fixture(scope="session")
def unequal_walk_run():
    env = gym.make("AdversarialWalk-v0", horizon=5, failure_threshold=4.5, lower_threshold=4.2)
    return algorithms.PGAIS("MlpPolicy", env, seed=0).learn(total_episodes=20_000)


def pytest_configure(config):
    config.addinivalue_line("markers", "unsized: `make test-thorough` runs it just as `make test` does")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of those runs share a process, so that each is learned once."""
    for item in items:
        if is_repeat(item):
            item.add_marker(pytest.mark.unsized)
        if {"pendulum_run", "unequal_walk_run"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group("runs"))
