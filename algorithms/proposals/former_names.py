"""A policy's saved parameters under today's names, from those of format versions 1 and 2."""

from typing import Any

PREFIXES = {
    "selector.kinds.": "controls.classes.",
    "selector.": "controls.",
    "starts.": "initial_state.starts.",
    "held.": "initial_state.held.",
}


def renamed_state(state: dict[str, Any]) -> dict[str, Any]:
    """Of a policy's `state_dict`."""
    specialist = "modes." if "specialist.network.bias0" in state else "tabular."
    state = {_renamed(name, PREFIXES | {"specialist.": specialist}): value for name, value in state.items()}
    if "gauges" in (fitted := state.get("modes._extra_state", {})):
        state["modes._extra_state"] = {name.replace("gauges", "readouts"): value for name, value in fitted.items()}
    return state


def renamed_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Of a model's `get_parameters()`: the policy's state, and each optimiser's."""
    prefixes = {f"policy.{old}": f"policy.{new}" for old, new in (PREFIXES | {"specialist.": "modes."}).items()}
    return {
        _renamed(name, prefixes): renamed_state(state) if name == "policy" else state
        for name, state in parameters.items()
    }


def _renamed(name: str, prefixes: dict[str, str]) -> str:
    old = next((old for old in prefixes if name.startswith(old)), "")
    return (prefixes.get(old, "") + name.removeprefix(old)).replace("standardizer.attention", "standardizer.relevance")
