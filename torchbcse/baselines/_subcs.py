"""Sub-CS: the subspace estimate, with an l1 penalty on the channel's DFT beams."""

import torch
from torch import Tensor

from torchbcse._core.algebra import lmmse, power
from torchbcse._core.estimate import Estimate
from torchbcse._core.subspace import signal_subspace
from torchbcse._unmixing.newton import (
    beam_terms,
    gaussian_symbol_terms,
    newton_step,
    step_length,
    with_unit_power,
)
from torchbcse.baselines._beamspace import from_beams, to_beams
from torchbcse.baselines._blind import BlindBaseline

_STEPS = 100
_PENALTY = 1.0  # in units of the rate of the Laplace prior that fits a user's beams best
_FINAL_SMOOTHING = 1e-4  # of a user's mean power per beam


class SubCS(BlindBaseline):
    """Maximises the likelihood of H under Gaussian symbols, less an l1 penalty on its DFT beams.

    The likelihood fixes the span of H, and the penalty picks the users within it. Symbols are then
    detected by LMMSE. Shared arguments are as in ``AEMMP``.
    """

    def _estimate(self, y: Tensor) -> Estimate:
        length = y.shape[-1]
        subspace = signal_subspace(y, self.num_users)
        in_beams = to_beams(self.array, subspace.b)
        s = in_beams @ _sparsest_mixer(in_beams, length)
        # Off the subspace, the penalty acts as a soft threshold on each beam.
        size = s.abs().clamp_min(torch.finfo(y.real.dtype).eps ** 2)
        threshold = _PENALTY * subspace.noise_var[:, None, None] / (length * size.mean(-2, keepdim=True))
        h = from_beams(self.array, s * (1 - threshold / size).clamp_min(0))
        x = lmmse(y, h, subspace.noise_var)[0]
        return self._resolved(y, x, h, subspace.noise_var)


@torch.no_grad()
def _sparsest_mixer(in_beams: Tensor, length: int) -> Tensor:
    """The G ``(B, K, K)`` for which ``in_beams @ G`` has the least penalised cost.

    Gradient steps crawl at high SNR, where leaving the subspace costs far more than turning within it.
    So G takes Newton steps on a quadratic bound of the l1 norm, whose corner sharpens as they go.
    """
    blocks, antennas, users = in_beams.shape
    coupling = _PENALTY * antennas + length
    least = torch.finfo(in_beams.real.dtype).eps ** 2
    mixer = unmixer = torch.eye(users, dtype=in_beams.dtype, device=in_beams.device).expand(blocks, -1, -1)
    for step in range(_STEPS):
        s = in_beams @ mixer
        s_power = power(s)
        smoothing = s_power.mean(-2, keepdim=True) * _FINAL_SMOOTHING ** (step / _STEPS) + least
        slope = (s_power + smoothing).rsqrt()
        weight = _PENALTY * slope / (slope * s_power + least).mean(-2, keepdim=True)
        terms = beam_terms(s, s_power, weight).plus(gaussian_symbol_terms(unmixer, length))
        move = newton_step(terms, coupling)
        growth = (weight * power(s @ move)).sum((-2, -1)) + length * power(move).sum((-2, -1))
        move = move * step_length(move, terms.slope, growth, coupling)
        mixer, unmixer = with_unit_power(mixer + mixer @ move)
    return mixer
