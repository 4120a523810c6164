"""A plant in an FMU: how likely is a carriage to stop 5 cm from its mark? It needs a C compiler, `cc`.

pip install ".[fmu]" && python examples/fmu_carriage.py [episodes]
"""

import subprocess
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import fmpy
import gymnasium as gym
import numpy as np
from fmpy.fmi2 import FMU2Slave
from gymnasium import spaces
from scipy import stats

import rare_gym
from algorithms import PGAIS

PERIOD, HORIZON = 0.2, 12  # seconds, steps
MARK, TOLERANCE = 0.5, 0.05  # metres
GAINS = np.array([12.0, 6.0])
FORCE_NOISE = 0.25  # newtons
DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="carriage" guid="carriage">
  <CoSimulation modelIdentifier="carriage"/>
  <ModelVariables>
    <ScalarVariable name="force" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="position" valueReference="1" causality="output" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="speed" valueReference="2" causality="output" initial="exact"><Real start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure><Outputs><Unknown index="2"/><Unknown index="3"/></Outputs></ModelStructure>
</fmiModelDescription>"""  # noqa: E501


def build_fmu(folder: Path) -> Path:
    library, fmu = folder / f"carriage{fmpy.sharedLibraryExtension}", folder / "carriage.fmu"
    subprocess.run(["cc", "-shared", "-fPIC", "-O2", "-o", library, Path(__file__).with_name("carriage.c")], check=True)
    with zipfile.ZipFile(fmu, "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION)
        archive.write(library, f"binaries/{fmpy.platform}/{library.name}")
    return fmu


class FmuPlant(gym.Env):
    """An unpacked FMI 2.0 co-simulation with real inputs and outputs. Its code is loaded at the first reset."""

    def __init__(self, unpacked: str, inputs: list[str], outputs: list[str], period: float) -> None:
        self.unpacked, self.period, self.fmu = unpacked, period, None
        self.description = fmpy.read_model_description(unpacked)
        references = {variable.name: variable.valueReference for variable in self.description.modelVariables}
        self.inputs, self.outputs = [references[name] for name in inputs], [references[name] for name in outputs]
        self.action_space = spaces.Box(-np.inf, np.inf, (len(inputs),), np.float64)
        self.observation_space = spaces.Box(-np.inf, np.inf, (len(outputs),), np.float64)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        if self.fmu is None:
            name = self.description.coSimulation.modelIdentifier
            self.fmu = FMU2Slave(guid=self.description.guid, modelIdentifier=name, unzipDirectory=self.unpacked)
            self.fmu.instantiate()
        else:
            self.fmu.reset()
        self.fmu.setupExperiment(startTime=0.0)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        self.n_steps = 0
        return np.array(self.fmu.getReal(self.outputs)), {}

    def step(self, control: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.fmu.setReal(self.inputs, control.tolist())
        self.fmu.doStep(self.n_steps * self.period, self.period)  # it raises if the solver gives up
        self.n_steps += 1
        return np.array(self.fmu.getReal(self.outputs)), 0.0, False, False, {}

    def close(self) -> None:
        if self.fmu is not None:
            self.fmu.freeInstance()
            self.fmu = None


def make_problem(unpacked: str) -> gym.Env:
    return rare_gym.AdversarialWrapper(
        FmuPlant(unpacked, ["force"], ["position", "speed"], PERIOD),
        controller=lambda obs: np.array([GAINS @ ([MARK, 0.0] - obs)]),
        disturbance=rare_gym.ActionNoise(stats.norm(0, FORCE_NOISE)),
        risk=lambda obs, reward, terminated, info: abs(obs[0] - MARK),
        reduce="last",
        threshold=TOLERANCE,
        horizon=HORIZON,
    )


def main(episodes: int = 10_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        unpacked = fmpy.extract(build_fmu(Path(folder)), f"{folder}/unpacked")
        with PGAIS(env=partial(make_problem, unpacked), episode_timeout=10, on_error="bound", seed=0) as model:
            print(model.learn(total_episodes=episodes, progress_bar=True).estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
