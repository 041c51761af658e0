"""What ``AEMMP`` returns."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchbcse._core.estimate import Estimate
from torchbcse._model.batched import Batched


@dataclass(frozen=True)
class History(Batched):
    """The state after each of R rounds, for convergence plots."""

    x: Tensor  # complex (..., R, K, T), in the final order and gain
    noise_var: Tensor  # (..., R), the EM estimate that the round ran on
    residual: Tensor  # (..., R), the share of the power that A S X leaves unexplained
    sparsity: Tensor  # (..., R), lambda
    damping: Tensor  # (..., R), of the round's last layer

    @property
    def _block_shape(self) -> torch.Size:
        return self.x.shape[:-3]


@dataclass(frozen=True)
class AEMMPEstimate(Estimate):
    """An estimate with its angular form: ``h = array.steering(angles) @ s``.

    ``ok`` is false for a block that diverged or was unusable. It does not notice users that are still mixed.
    """

    s: Tensor  # complex (..., L, K)
    support: Tensor  # (..., L, K), the probability that an entry of s is active
    angles: Tensor  # (..., L[, 2]), the tuned grid in radians
    history: History | None = None

    def _scaled(self, scale: Tensor) -> Self:
        history = self.history and replace(
            self.history, noise_var=self.history.noise_var * scale[:, None] ** 2
        )
        return replace(super()._scaled(scale), s=self.s * scale[:, None, None], history=history)
