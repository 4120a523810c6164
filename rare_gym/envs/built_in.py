"""What the registered problems have in common."""

import inspect
from typing import Any

from rare_gym.envs.batchable import BatchableEnv


class BuiltInEnv(BatchableEnv):
    """It keeps each keyword as an attribute of that name, which a user's class need not."""

    def parameters(self) -> dict[str, Any]:
        """The constructor's keywords, as they stand now."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name != "render_mode" and hasattr(self, name)}
