"""Two yardsticks: the receiver that knows the channel, and the spectral start with nothing after it."""

from typing import Any

import torch
from torch import Tensor, nn

from torchbcse._checks import check_choice
from torchbcse._core.estimate import Estimate
from torchbcse._core.subspace import signal_subspace
from torchbcse._model.arrays import AntennaArray
from torchbcse._model.frames import Frame
from torchbcse._tensors import accepts_numpy
from torchbcse._unmixing.start import COMPUTED_STARTS, SpectralStart
from torchbcse.baselines._blind import BlindBaseline
from torchbcse.metrics import known_channel_estimate


class KnownChannel(nn.Module):
    """The known-channel bound in the form of a method. It is told the truth, and sends no known symbol.

    ``array``, ``num_users`` and ``constellation`` are as in ``AEMMP``.
    """

    def __init__(self, array: AntennaArray, num_users: int, *, constellation: str = "gaussian") -> None:
        super().__init__()
        self.array, self.frame = array, Frame(num_users, constellation, reference=None)

    @accepts_numpy
    def forward(self, y: Tensor, *, h: Tensor, noise_var: Tensor) -> Estimate:
        """LMMSE detection of ``y`` ``(..., N, T)`` with the true ``h`` ``(..., N, K)`` and ``noise_var``."""
        x = known_channel_estimate(y, h, noise_var)
        return Estimate(x, h, noise_var, x.isfinite().all((-2, -1)))


class StartOnly(BlindBaseline):
    """What ``AEMMP(start=start)`` starts from, so that its gain is not credited to the layers.

    ``start`` is ``"spectral"`` or ``"searched"``. The other arguments are as in ``AEMMP``.
    """

    def __init__(
        self, array: AntennaArray, num_users: int, *, start: str = "spectral", **shared: Any
    ) -> None:
        super().__init__(array, num_users, **shared)
        self.start = check_choice("start", start, COMPUTED_STARTS)
        self._start = SpectralStart(array, COMPUTED_STARTS[start])

    def _estimate(self, y: Tensor) -> Estimate:
        subspace = signal_subspace(y, self.num_users)
        mixer = self._start(subspace)
        x = torch.linalg.inv_ex(mixer).inverse @ subspace.v
        return self._resolved(y, x, subspace.b @ mixer, subspace.noise_var)
