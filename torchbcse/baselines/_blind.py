"""What the blind baselines share: their arguments, and the way from a raw split to an estimate."""

import torch
from torch import Tensor

from torchbcse._core.algebra import lmmse, power
from torchbcse._core.ambiguity import resolve, strongest_azimuth
from torchbcse._core.estimate import Estimate
from torchbcse._core.estimator import Estimator
from torchbcse._detection.symbols import soft_decisions
from torchbcse._model.arrays import AntennaArray
from torchbcse._model.frames import Frame, Reference
from torchbcse._trust.limits import DIVERGED


class BlindBaseline(Estimator[Estimate]):
    """A subclass splits a block into H and X, in any order and scale, and hands them to ``_resolved``."""

    def __init__(
        self,
        array: AntennaArray,
        num_users: int,
        *,
        constellation: str = "gaussian",
        reference: Reference = "default",
        labels: bool = False,
        chunk_size: int | None = None,
    ) -> None:
        frame = Frame(num_users, constellation, reference=reference, labels=labels)
        super().__init__(array, frame, chunk_size)
        self._angles = array.default_grid()

    def _resolved(self, y: Tensor, x: Tensor, h: Tensor, noise_var: Tensor) -> Estimate:
        """The estimate for ``x`` ``(B, K, T)`` and ``h`` ``(B, N, K)``, with users ordered as by AEMMP."""
        ok = power(y - h @ x).mean((-2, -1)) - noise_var < DIVERGED * (1 - noise_var)
        angles = self._angles.to(noise_var)
        in_beams = self.array.steering(angles).to(h).mH @ h
        users = resolve(x, self.frame, strongest_azimuth(self.array, angles, in_beams))
        x = users.symbols(x)
        if self.frame.constellation.bits_per_symbol:
            x = soft_decisions(x, self.frame.constellation)
        return Estimate(x, users.channels(h), noise_var, ok)


def fit_channel(y: Tensor, x: Tensor) -> Tensor:
    """The least-squares H ``(B, N, K)`` in ``y = H x``. It stays finite if two rows of ``x`` are equal."""
    ridge = 4 * torch.finfo(y.real.dtype).eps * power(x).sum(-1).amax(-1)
    return lmmse(y.mH, x.mH, ridge)[0].mH
