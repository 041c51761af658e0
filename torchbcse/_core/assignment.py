"""One-to-one matching of users."""

import numpy as np
import torch
from torch import Tensor

# As an operator, the solver stays out of the way of torch.func, torch.export and torch.compile.
_OPERATOR = "torchbcse::best_assignment"
torch.library.define(_OPERATOR, "(Tensor score) -> Tensor")


def best_assignment(score: Tensor) -> Tensor:
    """For each row of ``score`` ``(..., K, M)``, K <= M, its column in the matching of largest total."""
    columns: Tensor = torch.ops.torchbcse.best_assignment(score.detach())
    return columns


def _solve(score: Tensor) -> Tensor:
    tables = np.nan_to_num(score.double().numpy(force=True), posinf=1e300, neginf=-1e300)
    tables = tables.reshape(-1, *score.shape[-2:])
    columns = tables.argmax(-1)
    # In most blocks each row can have its own best column, and SciPy need not even load.
    for block in np.flatnonzero((np.diff(np.sort(columns), axis=-1) == 0).any(-1)):
        from scipy.optimize import linear_sum_assignment

        columns[block] = linear_sum_assignment(tables[block], maximize=True)[1]
    return torch.from_numpy(columns).reshape(score.shape[:-1]).to(score.device)


torch.library.impl(_OPERATOR, "default", _solve)
torch.library.register_fake(_OPERATOR, lambda score: score.argmax(-1))
torch.library.register_vmap(_OPERATOR, lambda _, axes, score: (best_assignment(score.movedim(axes[0], 0)), 0))
