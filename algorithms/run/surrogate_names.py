"""What a run's settings say of its surrogate: "learned", a name that makes it, or that it cannot be named."""

LEARNED = "learned"
NOT_SAVED = "a model of the user's"


def is_learned(surrogate: object) -> bool:
    return isinstance(surrogate, str) and surrogate == LEARNED
