"""The paper's three figures, drawn from data that is kept beside the other results."""

from pathlib import Path
from typing import Any

import numpy as np
import torch as th

from algorithms.analysis.plots import BLUE, COLOURS, GREY, RED, new_figure
from algorithms.estimation.estimator import interval_of
from benchmarks.harness.runs import FIRST_SEED, Job, Setup, train
from benchmarks.harness.store import measured_once
from benchmarks.problems.suite import PROBLEMS

ANGLES, TORQUES, MAP_STEP = np.linspace(-0.45, 0.45, 61), np.linspace(-1.0, 1.0, 41), 10
PAIRS = {"paper preset": {"preset": "paper"}, "our defaults": {}}
Data = dict[str, np.ndarray]


def padded_angles(paths: list[np.ndarray]) -> np.ndarray:
    return np.array([np.pad(path[:, 1], (0, 20 - len(path)), constant_values=np.nan) for path in paths]).reshape(-1, 20)


def proposal_paths(model: Any) -> np.ndarray:
    """The angles of 50 episodes from each of two proposals."""
    env, paths = PROBLEMS["continuous"].make(), []
    for member, seed in np.ndindex(2, 50):
        path, state, ended = [env.reset(seed=seed)[0]], (np.zeros(1), np.array([member])), False
        while not ended:
            action, state = model.predict(path[-1], state)
            observation, _, ended, _, _ = env.step(action)
            path.append(observation)
        paths.append(np.array(path))
    return padded_angles(paths).reshape(2, 50, -1)


def gather(episodes: int) -> Data:
    def run(algorithm: str, **options: Any) -> Any:
        return train(Job("continuous", algorithm, episodes, FIRST_SEED, options))

    data, models = {}, {"pg": run("PGAIS"), "mc": run("MonteCarlo")}
    for name, model in models.items():
        records = [model.record.first(n) for n in range(1, len(model.record.batches) + 1)]
        data[name] = np.array(
            [(one.n_episodes, one.mean().value, *interval_of(one, one.mean(), 0.95)) for one in records]
        )
    data["failing"] = padded_angles([failure.observations for failure in models["pg"].failures(80, "weighted")])
    data["nominal"] = padded_angles(models["pg"].failure_store.nominal_paths)

    for name, options in PAIRS.items():
        data[name] = proposal_paths(run("PGAIS", n_proposals=2, **options))

    policy = run("VBAIS", n_proposals=2).policy
    angle, torque = (axis.ravel() for axis in np.meshgrid(ANGLES, TORQUES))
    states = np.column_stack(np.broadcast_arrays(0.1 * MAP_STEP, angle, 0.0, MAP_STEP, 0.0))
    with th.no_grad():
        log_q = policy.log_q(policy.features(states)[None], policy.tensor(torque / 0.3)[None, None])
    data["q"] = log_q.numpy().reshape(2, len(TORQUES), len(ANGLES)).clip(max=0) / np.log(10)
    return data


def draw_paths(axes: Any, groups: list[tuple[str, str, np.ndarray]]) -> None:
    for label, colour, angles in groups:
        axes.plot(0.1 * np.arange(20), angles.T, color=colour, alpha=0.4, linewidth=0.9)
        axes.plot([], color=colour, label=label)
    for limit in (-np.pi / 4, np.pi / 4):
        axes.axhline(limit, color="black", linestyle="--", linewidth=0.8)
    axes.set(xlabel="time (s)", ylabel="angle (rad)", ylim=(-1.25, 1.25))
    axes.legend(frameon=False, loc="upper left", ncols=2)


def draw(data: Data, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure, (left, right) = new_figure(2, size=(10.5, 3.7))
    draw_paths(left, [("nominal", GREY, data["nominal"]), ("failures found by PG-AIS", BLUE, data["failing"])])
    for name, label, colour in (("mc", "Monte Carlo", RED), ("pg", "PG-AIS", BLUE)):
        episodes, value, low, high = data[name].T
        right.fill_between(
            episodes, 1e5 * low, 1e5 * high, color=colour, alpha=0.12 if name == "mc" else 0.35, linewidth=0
        )
        right.plot(episodes, 1e5 * value, color=colour, label=f"{label}, with 95% interval")
    right.axhline(1e5 * PROBLEMS["continuous"].truth, color="black", linestyle="--", linewidth=0.8, label="truth")
    right.set(xlabel="episodes", ylabel="failure probability (in 100,000)", ylim=(-0.1, 5))
    right.legend(loc="upper right")
    figure.savefig(folder / "failures_and_convergence.png", dpi=110)

    figure, panels = new_figure(2, size=(10.5, 3.7))
    for axes, name in zip(panels, PAIRS, strict=True):
        draw_paths(axes, [(f"proposal {member + 1}", COLOURS[member], data[name][member]) for member in range(2)])
        axes.set_title(name)
    figure.savefig(folder / "mode_specialisation.png", dpi=110)

    figure, panels = new_figure(2, size=(9.5, 3.7))
    for member, axes in enumerate(panels):
        mesh = axes.pcolormesh(ANGLES, TORQUES, data["q"][member], vmin=-8, vmax=0)
        axes.set(title=f"proposal {member + 1}, at rest at t = 1 s", xlabel="angle (rad)", ylabel="disturbing torque")
        axes.grid(False)
    figure.colorbar(mesh, ax=panels, label="log10 Q")
    figure.savefig(folder / "q_maps.png", dpi=110)


def write(setup: Setup, episodes: int) -> None:
    def rounded() -> dict[str, list]:
        return {name: np.char.mod("%.4g", one).astype(float).tolist() for name, one in gather(episodes).items()}

    data = measured_once("paper_figures", setup, rounded)
    draw({name: np.array(values) for name, values in data.items()}, setup.docs / "images")
