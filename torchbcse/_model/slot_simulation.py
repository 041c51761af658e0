"""Seeded received OFDM slots: ``y = H x + interference + noise`` on every element of the grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbcse._model.arrays import AntennaArray
from torchbcse._model.batched import Batched
from torchbcse._model.channels import ChannelModel, complex_normal
from torchbcse._model.constellations import for_each_user
from torchbcse._model.simulation import checked_draws, draw_symbols, random_stream
from torchbcse._model.slots import SlotFormat
from torchbcse._model.wideband import WidebandChannel, offset_phases
from torchbcse._tensors import as_tensor

_CHANNEL, _SYMBOLS, _NOISE, _INTERFERENCE = range(4)


@dataclass(frozen=True)
class Slots(Batched):
    """B simulated slots and their truth. Index, move or collate them as a tensor of slots.

    Attributes:
        y: What N antennas receive on S symbols and F subcarriers, complex ``(B, N, S, F)``.
        h: The K users' channels, with their powers and offsets, complex ``(B, N, K, S, F)``.
        x: Pilots and data, complex ``(B, K, S, F)``.
        noise_var: At one antenna, ``(B,)``.
        interferer_h: Complex ``(B, N, interferers, S, F)``, or None.
    """

    y: Tensor
    h: Tensor
    x: Tensor
    noise_var: Tensor
    interferer_h: Tensor | None

    @property
    def _block_shape(self) -> torch.Size:
        return self.y.shape[:-3]


def simulate_slots(
    array: AntennaArray,
    slot: SlotFormat,
    *,
    slots: int | Sequence[int] = 1,
    snr_db: float | Sequence[float] | Tensor = 10.0,
    constellation: str | Sequence[str] = "16qam",
    data: Tensor | None = None,
    channel: ChannelModel | Tensor | None = None,
    power_db: ArrayLike | Tensor = 0.0,
    timing_offset: ArrayLike | Tensor = 0.0,
    frequency_offset: ArrayLike | Tensor = 0.0,
    interferer_db: float | Sequence[float] | None = None,
    seed: int | Sequence[int] = 0,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
) -> Slots:
    """Draw received slots. A slot depends on ``seed`` and its index alone.

    Subcarriers and symbols do not leak into each other: delays are taken to fit the cyclic prefix, and
    frequency shifts to be small against the subcarrier spacing.

    Args:
        array: The N receiving antennas.
        slot: Where the K users' pilots and data lie, on S symbols and F subcarriers.
        slots: How many, or their indices.
        snr_db: Of one user of 0 dB at one antenna, so the noise variance is ``1 / SNR``. One value, or one
            per slot.
        constellation: One name, or one per user.
        data: Your own symbols ``(B, K, num_data)``, such as coded ones, in place of random ones.
        channel: A model, ``WidebandChannel()`` by default, or one whose ``draw`` gives ``(N, K, S, F)``;
            or channels ``(M, N, K, S, F)`` of about unit power per entry: slot i takes channel ``i % M``.
        power_db: Each user's power. This and the offsets are one value, ``(K,)`` or ``(B, K)``.
        timing_offset: In seconds; positive is late.
        frequency_offset: In hertz.
        interferer_db: The power of each user of another cell. It sends Gaussian symbols on every element,
            through its own draw of ``channel`` if that is a ``WidebandChannel``, or else of the default one.
        dtype, device: Of the result.
    """
    if not isinstance(array, AntennaArray) or not isinstance(slot, SlotFormat):
        raise TypeError(
            f"simulate_slots takes an AntennaArray, then a SlotFormat; got {array!r} and {slot!r}"
        )
    indices, snr = checked_draws("slot", slots, snr_db, dtype)
    count, users, grid = len(indices), slot.num_users, (slot.symbols, slot.subcarriers)
    channel = WidebandChannel() if channel is None else channel
    other_cells = channel if isinstance(channel, WidebandChannel) else WidebandChannel()
    alphabets = for_each_user(constellation, users)
    given = None if data is None else _checked_data(data, count, slot)
    amplitudes = 10 ** (_per_user("power_db", power_db, count, users) / 20)
    delays = _per_user("timing_offset", timing_offset, count, users)
    shifts = _per_user("frequency_offset", frequency_offset, count, users)
    if (delays.abs() > slot.symbol_duration).any():
        raise ValueError("timing_offset is in seconds, such as 0.5e-6, and must be shorter than a symbol")
    interferers = _interferer_amplitudes(interferer_db)
    noise_var = 10 ** (-snr / 10)

    y = torch.empty(count, array.num_antennas, *grid, dtype=dtype, device="cpu")
    x = y.new_empty(count, users, *grid)
    h = y.new_empty(count, array.num_antennas, users, *grid)
    interferer_h = y.new_empty(count, array.num_antennas, len(interferers), *grid)
    for row, index in enumerate(indices):
        rng = [random_stream(seed, stream, index) for stream in (_CHANNEL, _SYMBOLS, _NOISE, _INTERFERENCE)]
        drawn = [draw_symbols(alphabet, 1, slot.num_data, rng[_SYMBOLS]) for alphabet in alphabets]
        x[row] = sent = slot.build(torch.cat(drawn) if given is None else given[row])
        received = noise_var[row].sqrt() * complex_normal(rng[_NOISE], array.num_antennas, *grid)
        turns = offset_phases(slot, delays[row], shifts[row])
        for user, link in enumerate(_links(channel, array, slot, index, rng[_CHANNEL])):
            h[row, :, user] = link = link * (amplitudes[row, user] * turns[user])
            received += link * sent[user]
        for number, amplitude in enumerate(interferers):
            link = amplitude * other_cells._draw_user(array, slot, rng[_INTERFERENCE])
            interferer_h[row, :, number] = link
            received += link * complex_normal(rng[_INTERFERENCE], *grid)
        y[row] = received
    return Slots(y, h, x, noise_var, interferer_h if interferers else None).to(device, dtype)


def _links(
    channel: ChannelModel | Tensor,
    array: AntennaArray,
    slot: SlotFormat,
    index: int,
    rng: np.random.Generator,
) -> Iterator[Tensor]:
    """Each user's channel ``(N, S, F)`` in turn, since a wide band's is large in double precision."""
    if isinstance(channel, WidebandChannel):
        return (channel._draw_user(array, slot, rng) for _ in range(slot.num_users))
    if isinstance(channel, Tensor | np.ndarray):
        found, remedy = tuple(channel.shape), "put the axes in that order, after one of slots"
        h = channel[index % len(channel)] if channel.ndim == 5 and len(channel) else None
    elif not callable(getattr(channel, "draw", None)):
        raise TypeError(f"channel must be a model, such as WidebandChannel(), or a tensor; got {channel!r}")
    elif getattr(channel, "subcarrier_spacing", slot.subcarrier_spacing) != slot.subcarrier_spacing:
        raise ValueError(f"give the channel the slot's subcarrier_spacing, {slot.subcarrier_spacing:g} Hz")
    else:
        h = channel.draw(array, slot.num_users, rng).h
        found, remedy = tuple(h.shape), "use a model of that size, or a WidebandChannel"
    shape = (array.num_antennas, slot.num_users, slot.symbols, slot.subcarriers)
    if h is None or h.shape != shape:
        wanted = "{} antennas, {} users, {} symbols, {} subcarriers".format(*shape)
        raise ValueError(f"a slot's channel must be ({wanted}), but channel gives {found}; {remedy}")
    return (link.to("cpu", torch.complex128) for link in as_tensor(h).detach().unbind(1))


def _checked_data(data: Tensor, count: int, slot: SlotFormat) -> Tensor:
    symbols = as_tensor(data).detach()
    if symbols.shape != (count, slot.num_users, slot.num_data) or not symbols.is_complex():
        raise ValueError(
            f"data must be complex, (slots={count}, {slot.num_users} users, {slot.num_data} symbols); got "
            f"{symbols.dtype} {tuple(symbols.shape)}"
        )
    return symbols.to("cpu", torch.complex128)


def _finite_reals(name: str, value: ArrayLike | Tensor) -> Tensor:
    values = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise ValueError(f"{name} must hold finite real numbers, got {value!r}")
    return as_tensor(values).double()


def _per_user(name: str, value: ArrayLike | Tensor, count: int, users: int) -> Tensor:
    values = _finite_reals(name, value)
    if values.shape not in ((), (users,), (count, users)):
        raise ValueError(
            f"{name} must be one value, one for each of the {users} users, or ({count} slots, {users}); "
            f"got {tuple(values.shape)}"
        )
    return values.expand(count, users)


def _interferer_amplitudes(powers_db: float | Sequence[float] | None) -> list[float]:
    if powers_db is None:
        return []
    return [10 ** (power / 20) for power in _finite_reals("interferer_db", powers_db).flatten().tolist()]
