"""A constructor's arguments: checked, with the preset filled in, and as plain data for the run."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, ParamSpec

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from algorithms.proposals.policies import TiltedPolicy
from algorithms.run.surrogate_names import NOT_SAVED
from algorithms.simulation.connection import Options
from algorithms.training.settings import Settings
from rare_gym.common.validation import count, one_of
from rare_gym.nominal.words import in_words

P = ParamSpec("P")
AnyEnv = str | gym.Env | Callable[[], Any] | VecEnv | gym.vector.VectorEnv


def refuse_unknown(owner: str, given: Mapping[str, Any], accepted: Collection[str]) -> None:
    for name in given.keys() - set(accepted):
        public = [option for option in accepted if not option.startswith("_")]
        close = difflib.get_close_matches(name, public, n=1, cutoff=0.75)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its options are {', '.join(public)}."
        raise TypeError(f"{owner} has no option {name!r}. {hint}")


def check_policy_kwargs(policy_class: type, given: Mapping[str, Any]) -> None:
    ours = inspect.signature(TiltedPolicy).parameters
    refuse_unknown(
        "policy_kwargs", given, [one for one in inspect.signature(policy_class).parameters if one not in ours]
    )


def with_preset(paper_options: dict[str, Any]) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """Under `preset="paper"`, gives a constructor these options wherever the caller gave none.

    Only here can an option that was left out be told from one that was given its default.
    """

    def decorate(constructor: Callable[P, None]) -> Callable[P, None]:
        accepted = list(inspect.signature(constructor).parameters)[1:]

        @functools.wraps(constructor)
        def construct(*args: P.args, **keywords: P.kwargs) -> None:
            refuse_unknown(type(args[0]).__name__, keywords, accepted)
            if keywords.get("preset") == "paper":
                for name, value in paper_options.items():
                    given: Any = keywords.get(name)
                    keywords[name] = value | (given or {}) if isinstance(value, dict) else keywords.get(name, value)
            constructor(*args, **keywords)

        return construct

    return decorate


@dataclass(frozen=True)
class Arguments:
    nominal: Any
    threshold: float | None
    n_envs: int | None
    n_workers: int
    preset: str | None
    seed: int
    surrogate: Any
    settings: Settings
    plain: dict[str, Any]  # what a saved run keeps of them

    @property
    def for_simulation(self) -> Options:
        given = vars(self.settings) | vars(self)
        return Options(*(given[name] for name in Options._fields))

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "Arguments":
        """`values["fixed"]` holds any settings that the algorithm sets itself, and does not take."""
        one_of("preset", values["preset"], (None, "paper"))
        options = [field.name for field in fields(Settings) if field.name in values]
        settings = Settings(**{name: values[name] for name in options}, **values.get("fixed", {}))
        # A run without a seed draws one, so that it too can be repeated.
        seed = np.random.default_rng().integers(2**63) if values["seed"] is None else values["seed"]
        seed = count("seed", seed, minimum=0)
        plain = {"seed": seed, "preset": values["preset"], "n_envs": values["n_envs"]}
        plain |= {name: getattr(settings, name) for name in options}
        plain |= {name: values[name] for name in ("learning_rate", "policy_kwargs") if name in values}
        if (surrogate := values.get("surrogate")) is not None:
            plain["surrogate"] = surrogate if isinstance(surrogate, str) else NOT_SAVED
        elif plain.pop("surrogate_episodes", None):
            raise ValueError("surrogate_episodes sets how long a surrogate is trained on. Give surrogate= too.")
        return cls(
            nominal=values["nominal"],
            threshold=values["threshold"],
            n_envs=values["n_envs"],
            n_workers=count("n_workers", values["n_workers"] or 0, minimum=0),
            preset=values["preset"],
            seed=seed,
            surrogate=surrogate,
            settings=settings,
            plain=_as_plain(plain),
        )


def _as_plain(value: Any) -> Any:
    """A setting as JSON can hold it."""
    if isinstance(value, dict):
        return {str(name): _as_plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_plain, value))
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else in_words(value)
