"""Symbol alphabets: Gaussian, and square QAM with the Gray mapping of 3GPP TS 38.211, section 5.1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbcse._checks import check_choice
from torchbcse._tensors import accepts_numpy

_BITS_PER_SYMBOL = {"gaussian": 0, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@dataclass(frozen=True)
class Constellation:
    """Symbols of unit mean power.

    ``name`` is ``"gaussian"``, ``"qpsk"``, ``"16qam"``, ``"64qam"`` or ``"256qam"``.
    Bits lie along the last axis, symbol after symbol: T symbols have ``T * bits_per_symbol`` bits.
    """

    name: str = "gaussian"

    def __post_init__(self) -> None:
        check_choice("constellation", self.name, _BITS_PER_SYMBOL)

    @property
    def bits_per_symbol(self) -> int:
        """0 for Gaussian symbols."""
        return _BITS_PER_SYMBOL[self.name]

    @property
    def reference(self) -> complex:
        """The default reference symbol: 1, or the top right corner."""
        return (1 + 1j) * (self._side - 1) * self._half_gap if self.bits_per_symbol else 1 + 0j

    @accepts_numpy
    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Symbols ``(..., T)`` of complex ``dtype``, for ``bits`` ``(..., T * bits_per_symbol)``."""
        self._require_qam()
        if bits.shape[-1] % self.bits_per_symbol:
            raise ValueError(
                f"{self.name} takes bits in groups of {self.bits_per_symbol}, got {bits.shape[-1]}"
            )
        signs = 1 - 2 * bits.to(dtype.to_real()).unflatten(-1, (-1, self.bits_per_symbol // 2, 2))
        *outer, level = signs.unbind(-2)
        for depth, sign in enumerate(reversed(outer), start=1):
            level = sign * (2**depth - level)
        return torch.view_as_complex((level * self._half_gap).contiguous())

    @accepts_numpy
    def decide(self, x: Tensor) -> Tensor:
        """The nearest constellation point to each of ``x``, complex and of any shape."""
        self._require_qam()
        odd = 2 * (torch.view_as_real(x.resolve_conj()) / (2 * self._half_gap)).floor() + 1
        return torch.view_as_complex(odd.clamp(1 - self._side, self._side - 1) * self._half_gap)

    @accepts_numpy
    def demodulate(self, x: Tensor) -> Tensor:
        """The bits (uint8) of the nearest point to each of ``x`` ``(..., T)``."""
        self._require_qam()
        level, bits = torch.view_as_real(x.resolve_conj()) / self._half_gap, []
        for depth in reversed(range(self.bits_per_symbol // 2)):
            bits.append(level < 0)
            level = 2**depth - level.abs()
        return torch.stack(bits, -2).flatten(-3).to(torch.uint8)

    @accepts_numpy
    def llr(self, x: Tensor, variance: Tensor | float) -> Tensor:
        """Exact log P(1) / P(0) of each bit, for symbols ``x`` ``(..., T)`` seen in complex noise.

        ``variance`` is the noise's power, not in dB: a number, or a tensor that broadcasts to ``x``.
        A variance of zero gives ratios that are huge, but finite.
        """
        if isinstance(variance, int | float) and variance < 0:
            raise ValueError(f"variance must not be negative, got {variance}; it is not in dB")
        levels = self._levels(x)
        labels = self._labels(levels).bool()
        distance = (torch.view_as_real(x.resolve_conj())[..., None, :, None] - levels).square()
        noise = torch.as_tensor(variance, dtype=levels.dtype, device=x.device)
        fit = -distance / noise.clamp_min(torch.finfo(noise.dtype).eps ** 2)[..., None, None, None]
        ones, zeros = (fit.masked_fill(mask[:, None], -math.inf).logsumexp(-1) for mask in (~labels, labels))
        return (ones - zeros).flatten(-3)

    def _levels(self, like: Tensor) -> Tensor:
        """The amplitudes along one axis, ascending, in the precision and on the device of ``like``."""
        self._require_qam()
        odd = torch.arange(1 - self._side, self._side, 2, dtype=like.dtype.to_real(), device=like.device)
        return odd * self._half_gap

    def _labels(self, levels: Tensor) -> Tensor:
        """The bits of one axis that each of the M ``levels`` carries, ``(bits_per_symbol / 2, M)``."""
        return self.demodulate(torch.complex(levels, levels)[:, None])[:, ::2].mT

    @property
    def _side(self) -> int:
        return 2 ** (self.bits_per_symbol // 2)

    @property
    def _half_gap(self) -> float:
        return math.sqrt(1.5 / (self._side**2 - 1))

    def _require_qam(self) -> None:
        if not self.bits_per_symbol:
            raise ValueError("Gaussian symbols carry no bits; use 'qpsk', '16qam', '64qam' or '256qam'")


Named = str | Constellation


def for_each_user(constellation: Named | Sequence[Named], users: int) -> tuple[Constellation, ...]:
    """From one constellation for all ``users``, or one for each."""
    named = np.array(constellation, object)
    given: list[Any] = named.tolist() if named.ndim else [constellation] * users
    if len(given) != users:
        raise ValueError(f"give one constellation, or one for each of the {users} users; got {len(given)}")
    return tuple(one if isinstance(one, Constellation) else Constellation(one) for one in given)
