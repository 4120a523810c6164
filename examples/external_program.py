"""A program that is driven by files: how likely is a reservoir to end its month 4.5 m high? It needs `awk`.

python examples/external_program.py [episodes]
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

from algorithms import PGAIS

COMMAND = ["awk", "-f", str(Path(__file__).resolve().with_name("reservoir.awk")), "input.txt", "state.txt"]
WEEKS, RELEASED_SHARE = 4, 0.4


class Reservoir(gym.Env):
    """The program keeps its state in files, so each environment runs it in a folder of its own."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    nominal = stats.norm(0, 0.9)  # of a week's inflow, in metres above the usual
    failure_threshold = 4.5

    def __init__(self, scratch: str | None = None) -> None:
        self.own = tempfile.TemporaryDirectory(dir=scratch)
        self.folder = Path(self.own.name)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.week, self.level = 0, 0.0
        (self.folder / "state.txt").write_text("level 0\n")
        return np.zeros(1), {}

    def step(self, inflow: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        output = self.folder / "output.txt"
        output.unlink(missing_ok=True)  # or a run that wrote nothing would pass with the result of the one before
        (self.folder / "input.txt").write_text(f"inflow {inflow[0]:.17g}\nrelease {RELEASED_SHARE * self.level:.17g}\n")
        subprocess.run(COMMAND, cwd=self.folder, check=True)
        self.week, self.level = self.week + 1, float(output.read_text().partition("final level =")[2])
        ended = self.week == WEEKS
        return np.array([self.level]), ended * self.level, ended, False, {}

    def close(self) -> None:
        self.own.cleanup()


def main(episodes: int = 5_000) -> None:
    # An environment that is killed cannot remove its folder, so all of them lie in one that we do.
    with (
        tempfile.TemporaryDirectory() as scratch,
        PGAIS(env=partial(Reservoir, scratch), episode_timeout=10, on_error="bound", seed=0) as model,
    ):
        print(model.learn(total_episodes=episodes, progress_bar=True).estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
