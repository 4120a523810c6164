"""Any problem that can be put together scores exactly as a plain loop does. COMPOSED_EXAMPLES sets how many."""

import os

import pytest
from hypothesis import HealthCheck, event, given, settings

from algorithms import CEM, MonteCarlo
from rare_gym.wrapping import sensing
from tests.problems import sized
from tests.wrapping.composed import LOCKSTEP_FORMS, in_its_form, outer_names, plain_loop, recipes

N_EPISODES = 7


@pytest.fixture(autouse=True, scope="module")
def few_rows_step_together():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sensing, "LEAST_ROWS", 2)
        yield


def refusal_allowed(recipe):
    """The words of each refusal that the manual promises for this recipe."""
    outer, words = set(outer_names(recipe)), []
    out_of_reach = recipe.form in (*LOCKSTEP_FORMS, "subprocess")
    if "stop" in outer and "reward" in outer:
        words.append("horizon=")
    if out_of_reach and ("stop" in outer or (outer & {"reward", "double"} and "limit" in outer)):
        words.append("horizon=")
    if recipe.form in ("subprocess", "async") and outer & {"double", "clip"} and outer & {"double", "stop", "reward"}:
        words.append("nominal=")
    shares = recipe.controller == "global memory" or recipe.buffer == "class"
    if recipe.form in LOCKSTEP_FORMS and recipe.n_envs > 1 and shares:
        words.append("n_envs=1")
    return words


@pytest.mark.filterwarnings("ignore")
@settings(
    max_examples=int(os.environ.get("COMPOSED_EXAMPLES", sized(40, 200))), suppress_health_check=[HealthCheck.too_slow]
)
@given(recipes())
def test_scores_are_those_of_a_plain_loop(recipe):
    env, n_envs = in_its_form(recipe)
    try:
        model = (CEM if recipe.seed % 2 else MonteCarlo)(env=env, n_envs=n_envs, seed=recipe.seed)
        episodes = model.learn(total_episodes=N_EPISODES).failures(N_EPISODES)
    except ValueError as error:
        if not any(words in str(error) for words in refusal_allowed(recipe)):
            raise
        event("refused")
        return
    finally:
        getattr(env, "close", lambda: None)()
    assert len(episodes) == N_EPISODES
    for episode in episodes:
        assert (episode.score, len(episode.disturbances)) == plain_loop(recipe, episode.seed, episode.disturbances)
