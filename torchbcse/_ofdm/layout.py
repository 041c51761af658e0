"""The slot as the receiver sees it: equal tiles of subcarriers, with the subcarrier as the slow axis."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbcse._model.slots import SlotFormat

# Tiles share their statistics, but not their coefficients, so the work is linear in the bandwidth.
_MOST_TILE_WIDTH = 168
_MOST_DOPPLER = 400.0  # hertz about a user's own offset: 120 km/h at 3.5 GHz
_MOST_ORDERS = 6
_TIME_MISFIT = 1e-4  # the share of power that the polynomials may miss at that Doppler spread


class Layout(NamedTuple):
    """F subcarriers, padded with empty ones to whole tiles, by S symbols."""

    pilots: Tensor  # complex (F, S, K)
    is_pilot: Tensor  # (F, S), 1 or 0
    is_data: Tensor  # (F, S), 1 or 0
    data_places: Tensor  # long (num_data,), into the flattened (F, S), in the order in which data is sent
    times: Tensor  # (S,), seconds from the middle of the slot
    polynomials: Tensor  # (S, Q), orthogonal and of unit mean power
    order_powers: Tensor  # (Q,), how a moving user's power is shared among them
    tiles: int


def lay_out(slot: SlotFormat) -> Layout:
    tiles = math.ceil(slot.subcarriers / _MOST_TILE_WIDTH)
    padding = (0, -slot.subcarriers % tiles)
    symbol, subcarrier = slot.is_data.nonzero().unbind(-1)
    times = (torch.arange(slot.symbols, dtype=torch.float64) - (slot.symbols - 1) / 2) * slot.symbol_duration
    return Layout(
        pad(slot.pilots, padding).permute(2, 1, 0).contiguous(),
        pad(slot.is_pilot.double(), padding).mT.contiguous(),
        pad(slot.is_data.double(), padding).mT.contiguous(),
        subcarrier * slot.symbols + symbol,
        times,
        *_polynomials(times),
        tiles,
    )


def _polynomials(times: Tensor) -> tuple[Tensor, Tensor]:
    """As many orders as hold a channel at the highest Doppler spread, and their shares at a third of it."""
    count = len(times)
    powers = torch.vander(torch.linspace(-1, 1, count, dtype=times.dtype), min(count, _MOST_ORDERS), True)
    basis, triangle = torch.linalg.qr(powers)
    basis = basis * triangle.diagonal().sign()

    def shares(doppler: float) -> Tensor:
        correlation = torch.sinc(2 * doppler * (times[:, None] - times))
        return (basis * (correlation @ basis)).sum(0) / count

    missed = 1 - shares(_MOST_DOPPLER).cumsum(0)
    orders = min(max(3, 1 + int((missed > _TIME_MISFIT).sum())), basis.shape[1])
    return basis[:, :orders] * math.sqrt(count), shares(_MOST_DOPPLER / 2)[:orders].clamp_min(1e-7)
