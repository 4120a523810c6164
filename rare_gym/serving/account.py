"""What was not served, in words."""

from collections import Counter

from rare_gym.serving.generator import Site

UNSERVED = "SimulatorNoise did not serve"  # how the note on them begins
SITES_NAMED = 3
ELSEWHERE = (
    "Some of the problem's randomness does not come from np_random, but from {}. SimulatorNoise leaves it as it is, "
    "so the probability is still the right one, but failures that need its rare values may not be found. Draw it from "
    "self.np_random."
)
NO_DRAWS = (
    "SimulatorNoise saw no draw from the environment's np_random that it could serve{}. Draw the simulator's "
    "randomness from self.np_random, or raise survey_episodes= if it draws only seldom."
)


def name_of(site: Site) -> str:
    function, line = site
    parts = [part for part in function.split(".") if not part.startswith("<")]  # a comprehension has its own frame
    return f"{'.'.join(parts[-2:]) or function}, line {line}"


def unserved_note(n_served: int, unserved: Counter[Site]) -> str:
    sites = "; ".join(f"{n:,} in {name_of(site)}" for site, n in unserved.most_common(SITES_NAMED))
    return (
        f"{UNSERVED} {unserved.total():,} of the simulator's {n_served + unserved.total():,} draws "
        f"({sites}{'; and others' * (len(unserved) > SITES_NAMED)}). They have their own distribution, so the "
        "probability is still the right one, but failures that need their rare values may not be found. Raise "
        "survey_episodes= for draws that are seldom made, or max_draws= for many at a time."
    )
