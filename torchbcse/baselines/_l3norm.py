"""Blind detection by l3-norm maximisation over unitary matrices."""

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._core.ambiguity import lattice_gain
from torchbcse._core.estimate import Estimate
from torchbcse._core.subspace import signal_subspace
from torchbcse._detection.feedback import feed_back
from torchbcse._model.constellations import Constellation
from torchbcse.baselines._beamspace import from_beams, to_beams
from torchbcse.baselines._blind import BlindBaseline, fit_channel

_STEPS = 100
_ALIGNMENTS = 4
_FEEDBACK_ROUNDS = 8  # after each alignment


class L3Norm(BlindBaseline):
    """Rotates the whitened block until its DFT beams are sparsest; with QAM, decisions then refine it.

    Whitening takes the users' channels to be orthogonal, so with Gaussian symbols the error floors at
    their overlap. Shared arguments are as in ``AEMMP``.
    """

    def _estimate(self, y: Tensor) -> Estimate:
        subspace = signal_subspace(y, self.num_users)
        with torch.no_grad():
            white = torch.linalg.qr(to_beams(self.array, subspace.b)).Q
            combiner = from_beams(self.array, white @ _sparsest_rotation(white))
        x = combiner.mH @ y
        if self.frame.constellation.bits_per_symbol:
            x, h = _decision_feedback(y, x, subspace.noise_var, self.frame.constellation)
        else:
            h = fit_channel(y, x)
        return self._resolved(y, x, h, subspace.noise_var)

    def _bytes_per_block(self, y: Tensor) -> int:
        return (2 * y.shape[-2] + 4 * self.num_users**2) * y.shape[-1] * y.element_size()


@torch.no_grad()
def _decision_feedback(
    y: Tensor, x: Tensor, noise_var: Tensor, alphabet: Constellation
) -> tuple[Tensor, Tensor]:
    """X and H after ``BlindReceiver``'s own decision feedback, from a rough ``x`` of any gain."""
    eps = torch.finfo(noise_var.dtype).eps
    noise_var, no_head = noise_var.clamp_min(100 * eps**2), x[..., :0]
    # A user's phase on the lattice is unclear until its interferers are cancelled, so it is found anew.
    for _ in range(_ALIGNMENTS):
        x = x * lattice_gain(x, alphabet)
        error = power(x - alphabet.decide(x)).mean(-1, keepdim=True).clamp_min(eps)
        found = feed_back(y, x, error, noise_var, alphabet._levels(y), no_head, _FEEDBACK_ROUNDS)
        x = found.view
    return x, found.h


def _sparsest_rotation(white: Tensor) -> Tensor:
    """A unitary Q ``(B, K, K)`` that maximises ``sum(abs(white @ Q)^3)``, for ``white`` ``(B, N, K)``.

    The objective is convex, so moving to the polar factor of its gradient never lowers it.
    """
    rotation = torch.eye(white.shape[-1], dtype=white.dtype, device=white.device)
    for _ in range(_STEPS):
        beams = white @ rotation
        left, _, right = torch.linalg.svd(white.mH @ (beams * power(beams).sqrt()))
        rotation = left @ right
    return rotation
