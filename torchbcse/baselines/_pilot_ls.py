"""Estimators that learn H from pilots alone, then detect the data by LMMSE."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbcse._core.algebra import lmmse, power
from torchbcse._core.estimate import Estimate
from torchbcse._core.estimator import Estimator
from torchbcse._core.subspace import signal_subspace
from torchbcse._detection.symbols import soft_decisions
from torchbcse._model.arrays import AntennaArray
from torchbcse.baselines._pilots import full_rank_frame


class PilotBaseline(Estimator[Estimate]):
    """A subclass estimates H from the frame's pilots, and hands it to ``_detect``."""

    def _detect(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """X ``(B, K, T)``: the known pilots, then the data. ``noise_var`` includes the error of ``h``."""
        data, error = lmmse(y[..., self.frame.overhead :], h, noise_var)
        if self.frame.constellation.bits_per_symbol:
            unbiased = data / (1 - error).clamp_min(torch.finfo(error.dtype).eps)
            data = soft_decisions(unbiased, self.frame.constellation)
        return self.frame.build(data)


class PilotLS(PilotBaseline):
    """Least squares from orthogonal pilots: the conventional receiver. Users must send ``frame``.

    Args:
        pilots: ``(K, P)`` of rank K, in place of the K orthogonal ones.

    Shared arguments are as in ``AEMMP``.
    """

    def __init__(
        self,
        array: AntennaArray,
        num_users: int,
        *,
        constellation: str = "gaussian",
        pilots: ArrayLike | Tensor | None = None,
        chunk_size: int | None = None,
    ) -> None:
        super().__init__(array, full_rank_frame(num_users, constellation, pilots), chunk_size)
        self._inverse = torch.linalg.pinv(self.frame.head)

    def _estimate(self, y: Tensor) -> Estimate:
        noise_var = signal_subspace(y, self.num_users).noise_var
        inverse = self._inverse.to(y)
        h = y[..., : self.frame.overhead] @ inverse
        # The detector needs each channel's conditional mean: plain least squares would shrink the symbols.
        error = noise_var[:, None, None] * power(inverse).sum(-2)
        tiny = torch.finfo(error.dtype).eps
        trust = (1 - error / power(h).mean(-2, keepdim=True).clamp_min(tiny**2)).clamp_min(tiny)
        x = self._detect(y, h * trust, noise_var + (trust * error).sum((-2, -1)))
        return Estimate(x, h, noise_var, torch.ones_like(noise_var, dtype=torch.bool))
