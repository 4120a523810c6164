"""Classes of control: the values that recur exactly, as a discrete control's do, or a saturated one's."""

import numpy as np
import torch as th
from torch import nn

MAX_CLASSES = 12  # of control; the rest count as one
MIN_REPEATS = 10  # in a batch, which no value of a continuous control reaches by chance
OTHER = 0  # the class of a control that fits no pattern
UNREPORTED = -1


class ControlClasses(nn.Module):
    """A pattern for each class, found as the run goes. NaN in a pattern stands for any value."""

    patterns: th.Tensor
    count: th.Tensor

    def __init__(self, control_size: int) -> None:
        super().__init__()
        self.register_buffer("patterns", th.full((MAX_CLASSES, control_size), th.nan, dtype=th.float64))
        self.register_buffer("count", th.tensor(1))

    def __len__(self) -> int:
        return int(self.count)

    def discover(self, controls: np.ndarray) -> None:
        """The commonest new patterns, while there is room."""
        least = MIN_REPEATS
        patterns = np.full(controls.shape, np.inf)  # unlike NaN, it equals itself
        for column, values in enumerate(controls.T):
            _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
            recurs = (counts[groups] >= least) & np.isfinite(values)
            patterns[recurs, column] = values[recurs] + 0.0
        rows = np.ascontiguousarray(patterns).view(np.dtype((np.void, patterns[0].nbytes)))[:, 0]
        _, first, counts = np.unique(rows, return_index=True, return_counts=True)
        for index in np.argsort(-counts, kind="stable")[: len(self.patterns)]:
            pattern = np.where(np.isinf(patterns[first[index]]), np.nan, patterns[first[index]])
            known = any(np.array_equal(pattern, one, equal_nan=True) for one in self._known())
            if counts[index] >= least and not known and len(self) < len(self.patterns):
                self.patterns[len(self)] = th.from_numpy(pattern)
                self.count += 1

    def of(self, controls: np.ndarray) -> np.ndarray:
        """The class whose pattern fits each control most closely."""
        known = self._known()
        classes = np.full(len(controls), OTHER, dtype=np.int8)
        for index in np.argsort(np.isfinite(known).sum(axis=1), kind="stable"):
            fixed = np.isfinite(known[index])
            classes[(controls[:, fixed] == known[index, fixed]).all(axis=1)] = index
        classes[np.isnan(controls).any(axis=1)] = UNREPORTED
        return classes

    def _known(self) -> np.ndarray:
        return self.patterns[: len(self)].cpu().numpy()
