"""Problems put together from parts, each once as a careless user would write it and once as a plain loop."""

import functools
import operator
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch as th
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper
from hypothesis import strategies as st
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from rare_gym import ActionNoise, ActionSlip, AdversarialWrapper, Disturbance, ObservationNoise

GAINS = np.array([-0.5, 0.25])
N_CONTROLS, N_FRAMES = 3, 2
PLAIN_FORMS = ("instance", "function", "id", "dummy", "sync", "normalized", "subprocess")
LOCKSTEP_FORMS = ("checked", "stacked", "NextStep", "SameStep", "Disabled", "async")
NETWORKS = ("module", "model", "shield", "holder", "stacked model")
CONTROLLERS = ("function", "scribbler", "buffer", "memory", "global memory", "method", *NETWORKS)
OUTER = ("limit", "stop", "monitor", "statistics", "reward", "clip", "double", "normalize")


@dataclass(frozen=True)
class Recipe:
    form: str
    n_envs: int
    dtype: type
    nesting: str
    buffer: str
    reward: str
    discrete: bool
    inner: tuple
    controller: str
    disturbances: tuple
    risk: str
    reduce: str
    horizon: int | None
    outer: tuple
    limit: int
    seed: int


def some(*names, least=0, most=3):
    return st.lists(st.sampled_from(names), unique=True, min_size=least, max_size=most).map(tuple)


@st.composite
def recipes(draw):
    controller = draw(st.sampled_from(CONTROLLERS))
    nesting = "box" if controller in NETWORKS else draw(st.sampled_from(["box", "dict", "tuple"]))
    return Recipe(
        form=draw(st.sampled_from(PLAIN_FORMS + LOCKSTEP_FORMS)),
        n_envs=draw(st.integers(1, 3)),
        dtype=draw(st.sampled_from([np.float32, np.float64])),
        nesting=nesting,
        buffer=draw(st.sampled_from(["fresh", "own", "state", "class"])),
        reward=draw(st.sampled_from(["float", "float32", "array"])),
        discrete=draw(st.booleans()),
        inner=draw(some("limit", "monitor", "reward", "observation", most=2)),
        controller=controller,
        disturbances=draw(some("sensor", "bias", "smudge", "actuator", "wind", "fault", least=1)),
        risk=draw(st.sampled_from(["position", "scribbler", "reward", "array"])),
        reduce=draw(st.sampled_from(["max", "sum", "last"])),
        horizon=draw(st.none() | st.integers(1, 6)),
        outer=draw(some(*OUTER)),
        limit=draw(st.integers(1, 5)),
        seed=draw(st.integers(0, 2**31)),
    )


def nest(recipe, state):
    return {"box": state, "dict": {"note": "all is well", "state": state}, "tuple": (1, state)}[recipe.nesting]


def key_of(recipe):
    return {"box": None, "dict": "state", "tuple": 1}[recipe.nesting]


def state_in(recipe, observation):
    return observation if recipe.nesting == "box" else observation[key_of(recipe)]


class Plant(gym.Env):
    """Starts at random, adds noise of its own, and ends when it strays or after 7 steps."""

    def __init__(self, recipe, careless=False, shared=None):
        self.recipe, self.careless, self.shared = recipe, careless, shared
        box = spaces.Box(-np.inf, np.inf, (2,), recipe.dtype)
        nested = {"dict": spaces.Dict(note=spaces.Space(), state=box), "tuple": spaces.Tuple([spaces.Discrete(2), box])}
        self.observation_space = nested.get(recipe.nesting, box)
        self.action_space = spaces.Discrete(N_CONTROLS) if recipe.discrete else spaces.Box(-2, 2, (1,), recipe.dtype)
        self.own = np.zeros(2, recipe.dtype)

    def observe(self):
        buffer = self.recipe.buffer if self.careless else "fresh"
        if buffer in ("own", "class"):
            shown = self.own if buffer == "own" else self.shared["buffer"]
            shown[:] = self.x
            return nest(self.recipe, shown)
        return nest(self.recipe, self.x if buffer == "state" else self.x.copy())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t, self.wind = self.np_random.normal(size=2).astype(self.recipe.dtype), 0, 0.0
        if self.careless:
            self.shared["memory"] = 0.0
        return self.observe(), {}

    def step(self, control):
        push = int(control) - 1 if self.recipe.discrete else float(control[0])
        if self.careless and not self.recipe.discrete:
            control *= 0
        self.x += np.array([self.x[1], push + self.wind + 0.1 * self.np_random.normal()], self.recipe.dtype) / 2
        self.t += 1
        reward = {"float": float, "float32": np.float32, "array": np.atleast_1d}[self.recipe.reward](self.x[1])
        return self.observe(), reward, bool(abs(self.x[0]) > 2.5), self.t == 7, {}

    def autopilot(self, observation):
        return control_from(self.recipe, GAINS @ state_in(self.recipe, observation) - 0.1 * self.t)


def control_from(recipe, signal):
    return int(np.digitize(signal, [-0.3, 0.3])) if recipe.discrete else np.array([signal], recipe.dtype)


def plant(recipe, careless=False, shared=None):
    env = Plant(recipe, careless, shared)
    for name in recipe.inner:
        if name == "limit":
            env = wrappers.TimeLimit(env, 5)
        elif name == "monitor" and recipe.reward != "array":
            env = Monitor(env)
        elif name == "reward":
            env = wrappers.TransformReward(env, operator.neg)
        elif name == "observation":
            env = wrappers.TransformObservation(env, lambda obs: nest(recipe, -state_in(recipe, obs)), None)
    return env


class Shield(PPO):
    def predict(self, observation, **keywords):
        action, state = super().predict(observation, **keywords)
        return (0 * action if observation[0] > 0 else action), state


class Holder:
    def __init__(self, model):
        self.policy = model.policy

    def act(self, observation):
        return self.policy.predict(-observation, deterministic=True)[0]


@functools.cache
def network(kind, dtype, discrete):
    recipe = Recipe("", 1, dtype, "box", "fresh", "float", discrete, (), "", (), "", "", None, (), 1, 0)
    venv = vec_env.DummyVecEnv([lambda: Plant(recipe)])
    venv = vec_env.VecFrameStack(venv, N_FRAMES) if kind == "stacked model" else venv
    model = (Shield if kind == "shield" else PPO)("MlpPolicy", venv, seed=0, policy_kwargs={"net_arch": []})
    model.policy.action_net.weight.data *= 100
    return Holder(model) if kind == "holder" else model


class Module(th.nn.Module):
    def __init__(self, recipe):
        super().__init__()
        self.discrete, self.dropout = recipe.discrete, th.nn.Dropout()
        self.gains = th.nn.Parameter(th.from_numpy(GAINS.astype(recipe.dtype)))

    def forward(self, observation):
        signal = self.dropout(observation) @ self.gains
        return (signal > 0).long() if self.discrete else signal[None]


class Integrator:
    def __init__(self, recipe):
        self.recipe = recipe

    def reset(self):
        self.total = 0.0

    def act(self, observation):
        self.total += GAINS @ state_in(self.recipe, observation)
        return control_from(self.recipe, self.total)


def careless_controller(recipe, env, shared):
    def function(observation):
        state = state_in(recipe, observation)
        signal = GAINS @ state
        if recipe.controller == "scribbler":
            state[:] = 9
        if recipe.controller == "global memory":
            signal = shared["memory"] = shared["memory"] + signal
        if recipe.controller == "buffer" and not recipe.discrete:
            shared["control"][:] = signal
            return shared["control"]
        return control_from(recipe, signal)

    if recipe.controller in NETWORKS:
        return (
            Module(recipe)
            if recipe.controller == "module"
            else network(recipe.controller, recipe.dtype, recipe.discrete)
        )
    return {"memory": shared["integrator"], "method": env.unwrapped.autopilot}.get(recipe.controller, function)


def plain_controller(recipe, env):
    kind, frames = recipe.controller, [np.zeros(2, recipe.dtype)] * N_FRAMES
    if kind in ("memory", "global memory"):
        integrator = Integrator(recipe)
        integrator.reset()
        return integrator.act
    if kind == "module":
        return lambda obs: Module(recipe).eval()(th.from_numpy(obs)).detach().numpy()
    if kind not in NETWORKS:
        return (
            env.unwrapped.autopilot
            if kind == "method"
            else lambda obs: control_from(recipe, GAINS @ state_in(recipe, obs))
        )
    model = network(kind, recipe.dtype, recipe.discrete)

    def predict(observation):
        frames.append(observation)
        seen = np.concatenate(frames[-N_FRAMES:]) if kind == "stacked model" else observation
        return model.predict(seen, deterministic=True)[0]

    return model.act if kind == "holder" else predict


class Wind(Disturbance):
    def disturb_environment(self, env, value):
        env.unwrapped.wind = float(value)


class Smudge(Disturbance):
    def __init__(self, recipe):
        super().__init__(stats.uniform())
        self.recipe = recipe

    def disturb_observation(self, observation, value):
        state = state_in(self.recipe, observation)
        state[0] = state[0] * value
        return observation


def disturbances(recipe):
    noise, key = stats.norm(0, 0.5), key_of(recipe)
    every = {
        "sensor": ObservationNoise(noise, key=key),
        "bias": ObservationNoise(stats.laplace(0, 0.2), once_per_episode=True, key=key),
        "smudge": Smudge(recipe),
        "actuator": ActionSlip(0.3) if recipe.discrete else ActionNoise(noise),
        "wind": Wind(noise, once_per_episode=True),
        "fault": Wind([0.8, 0.2]),
    }
    return [every[name] for name in recipe.disturbances]


class StopAfter(gym.Wrapper):
    def __init__(self, env, limit):
        super().__init__(env)
        self.limit = limit

    def reset(self, **keywords):
        self.t = 0
        return self.env.reset(**keywords)

    def step(self, action):
        observation, reward, terminated, truncated, _ = self.env.step(action)
        self.t += 1
        return observation, reward, terminated or self.t == self.limit, truncated, {}


def outer_names(recipe):
    """Action wrappers need a Box of continuous disturbances."""
    indices = "fault" in recipe.disturbances or (recipe.discrete and "actuator" in recipe.disturbances)
    return [name for name in recipe.outer if not (indices and name in ("clip", "double"))]


def problem(recipe, shared):
    def risk(observation, reward, terminated, info):
        state = state_in(recipe, observation)
        value = reward if recipe.risk == "reward" else state[:1].copy() if recipe.risk == "array" else state[0]
        if recipe.risk == "scribbler":
            state[:] = -9
        return value

    env = plant(recipe, True, shared)
    env = AdversarialWrapper(
        env, careless_controller(recipe, env, shared), disturbances(recipe), risk, -1e9, recipe.reduce, recipe.horizon
    )
    around = {
        "limit": lambda env: wrappers.TimeLimit(env, recipe.limit),
        "stop": lambda env: StopAfter(env, recipe.limit + 1),
        "monitor": Monitor,
        "statistics": lambda env: wrappers.RecordEpisodeStatistics(env, stats_key="totals"),
        "reward": lambda env: wrappers.TransformReward(env, lambda reward: 3 * reward),
        "clip": wrappers.ClipAction,
        "double": lambda env: wrappers.TransformAction(env, lambda action: 2 * action, None),
        "normalize": wrappers.NormalizeObservation,
    }
    return functools.reduce(lambda env, name: around[name](env), outer_names(recipe), env)


def in_its_form(recipe):
    """What a user would pass as `env`, and as `n_envs`."""
    shared = {
        "buffer": np.zeros(2, recipe.dtype),
        "control": np.zeros(1, recipe.dtype),
        "integrator": Integrator(recipe),
    }
    make, form = functools.partial(problem, recipe, shared), recipe.form
    makers = [make] * recipe.n_envs
    if form == "id":
        gym.registry.pop("Composed-v0", None)
        gym.register("Composed-v0", lambda: make(), max_episode_steps=4)
        return "Composed-v0", recipe.n_envs
    if form in ("instance", "function"):
        return (make(), None) if form == "instance" else (make, recipe.n_envs)
    vectors = {
        "dummy": lambda: vec_env.DummyVecEnv(makers),
        "sync": lambda: SyncVectorEnv(makers),
        "normalized": lambda: vec_env.VecNormalize(vec_env.DummyVecEnv(makers)),
        "subprocess": lambda: vec_env.SubprocVecEnv(makers, "fork"),
        "checked": lambda: vec_env.VecCheckNan(vec_env.DummyVecEnv(makers), check_inf=False),
        "stacked": lambda: vec_env.VecFrameStack(vec_env.DummyVecEnv(makers), 2),
        "async": lambda: AsyncVectorEnv(makers, context="fork"),
    }
    return vectors.get(form, lambda: VectorWrapper(SyncVectorEnv(makers, autoreset_mode=form)))(), None


def disturbed(recipe, values, env, observation, act):
    """The control that reaches the plant."""
    state = state_in(recipe, observation).copy()
    for name, value in values.items():
        if name in ("sensor", "bias"):
            state = state + value
        elif name == "smudge":
            state[0] = state[0] * value[0]
        elif name in ("wind", "fault"):
            env.unwrapped.wind = float(value[0])
    control = act(nest(recipe, state.astype(recipe.dtype)))
    if "actuator" in values and recipe.discrete:
        return int(values["actuator"][0]) - 1 if values["actuator"][0] else control
    return np.clip(control + values["actuator"], -2, 2).astype(recipe.dtype) if "actuator" in values else control


def plain_loop(recipe, seed, draws):
    """The score and the number of steps, with nothing of the library's."""
    outer, env, risks = outer_names(recipe), plant(recipe), []
    limits = [
        recipe.horizon,
        "limit" in outer and recipe.limit,
        "stop" in outer and recipe.limit + 1,
        recipe.form == "id" and 4,
    ]
    edges = np.cumsum([2 if name in ("sensor", "bias") else 1 for name in recipe.disturbances])[:-1]
    observation, act, held = env.reset(seed=seed)[0], plain_controller(recipe, env), {}
    for draw in draws:
        parts = np.split(np.ravel(draw).astype(float) * (2 if "double" in outer else 1), edges)
        values = dict(zip(recipe.disturbances, parts, strict=True)) | held
        held = {name: value for name, value in values.items() if name in ("bias", "wind")}
        observation, reward, terminated, truncated, _ = env.step(disturbed(recipe, values, env, observation, act))
        risks.append(np.asarray(reward if recipe.risk == "reward" else state_in(recipe, observation)[0]).item())
        if terminated or truncated or len(risks) in limits:
            score = {"max": max(risks), "sum": functools.reduce(operator.add, risks), "last": risks[-1]}[recipe.reduce]
            return score * (3 if "reward" in outer else 1), len(risks)
    return np.nan, len(risks)
