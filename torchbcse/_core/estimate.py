"""What an estimator returns."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchbcse._model.batched import Batched
from torchbcse._tensors import along_blocks


@dataclass(frozen=True)
class Estimate(Batched):
    """Signals and channels for blocks ``y`` ``(..., N, T)``. Each estimator adds fields of its own.

    Index, move and detach it as a tensor of blocks: ``estimate[estimate.ok].to("cpu").detach()``.

    Attributes:
        x: Soft symbols, complex ``(..., K, T)``.
        h: Channels, complex ``(..., N, K)``, in the units of ``y``.
        noise_var: Noise variance ``(...)``, in the units of ``y`` squared.
        ok: Whether the block can be trusted, bool ``(...)``. A block with a NaN, or all zero, or whose
            estimate is not finite, has ``ok`` false and zeros in every field.
    """

    x: Tensor
    h: Tensor
    noise_var: Tensor
    ok: Tensor

    @property
    def _block_shape(self) -> torch.Size:
        return self.x.shape[:-2]

    def _scaled(self, scale: Tensor) -> Self:
        """The estimate of blocks that are ``scale`` ``(B,)`` times as large."""
        return replace(self, h=self.h * along_blocks(scale, self.h), noise_var=self.noise_var * scale**2)
