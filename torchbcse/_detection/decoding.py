"""A caller's channel decoder in the loop: what it is given, and what is taken from its answer."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbcse._tensors import as_tensor

Decoder = Callable[[Tensor], Tensor]

# Sionna's decoders clip at this. Beyond it, their answer less their input would have the wrong sign.
RATIO_LIMIT = 20.0


def extrinsic_ratios(decoder: Decoder, ratios: Tensor) -> tuple[Tensor, Tensor]:
    """What the code adds to the finite ``ratios`` ``(B, K, n)``, and the decoder's posterior ratios."""
    given = ratios.clamp(-RATIO_LIMIT, RATIO_LIMIT)
    posterior = _checked(decoder(given.clone()), given).clamp(-RATIO_LIMIT, RATIO_LIMIT)
    return posterior - given, posterior


def _checked(answer: object, given: Tensor) -> Tensor:
    if isinstance(answer, np.ndarray):
        answer = as_tensor(answer)
    if not isinstance(answer, Tensor) or answer.shape != given.shape or answer.is_complex():
        found = (
            f"{answer.dtype} {tuple(answer.shape)}" if isinstance(answer, Tensor) else type(answer).__name__
        )
        raise ValueError(
            f"the decoder must return real ratios of the shape that it is given, {tuple(given.shape)}, one "
            f"for each coded bit; got {found}. Give Sionna's LDPC5GDecoder return_infobits=False"
        )
    posterior = answer.detach().to(given)
    binary = ((posterior == 0) | (posterior.abs() == 1)).all() & (posterior != 0).any()
    is_hard, has_nan = torch.stack([binary, posterior.isnan().any()]).tolist()
    if is_hard or not answer.is_floating_point():
        raise ValueError(
            "the decoder returned hard bits, but must return posterior ratios log P(1) / P(0); give Sionna's "
            "LDPC5GDecoder hard_out=False"
        )
    if has_nan:
        raise ValueError(
            "the decoder returned NaN for finite ratios; it must return log P(1) / P(0) of each bit"
        )
    return posterior
