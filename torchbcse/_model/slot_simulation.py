"""Seeded received OFDM slots: ``y = H x + interference + noise`` on every element of the grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbcse._model.arrays import AntennaArray
from torchbcse._model.batched import Batched
from torchbcse._model.channels import complex_normal
from torchbcse._model.constellations import Constellation
from torchbcse._model.simulation import checked_draws, draw_symbols, random_stream
from torchbcse._model.slots import SlotFormat
from torchbcse._model.wideband import WidebandChannel, delay_phases, doppler_phases
from torchbcse._tensors import as_tensor

_CHANNEL, _SYMBOLS, _NOISE, _INTERFERENCE = range(4)


@dataclass(frozen=True)
class Slots(Batched):
    """B simulated slots and their truth. Index, move or collate them as a tensor of slots."""

    y: Tensor  # complex (B, N, S, F)
    h: Tensor  # complex (B, N, K, S, F), with each user's power and offsets
    x: Tensor  # complex (B, K, S, F): pilots and data
    noise_var: Tensor  # (B,)
    interferer_h: Tensor | None  # complex (B, N, interferers, S, F)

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
    channel: WidebandChannel | Tensor | None = None,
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
        slots: How many, or their indices.
        snr_db: Of one user of 0 dB at one antenna, so the noise variance is ``1 / SNR``. One value, or one
            per slot.
        constellation: One name, or one per user.
        data: Your own symbols ``(B, K, num_data)``, such as coded ones, in place of random ones.
        channel: A model, ``WidebandChannel()`` by default, or channels ``(M, N, K, S, F)`` of about unit
            power per entry: slot i takes channel ``i % M``.
        power_db: Each user's power. This and the offsets are one value, ``(K,)`` or ``(B, K)``.
        timing_offset: In seconds; positive is late.
        frequency_offset: In hertz.
        interferer_db: The power of each user of another cell. It sends Gaussian symbols on every element,
            through its own draw of the model.
    """
    if not isinstance(array, AntennaArray) or not isinstance(slot, SlotFormat):
        raise TypeError(
            f"simulate_slots takes an AntennaArray, then a SlotFormat; got {array!r} and {slot!r}"
        )
    indices, snr = checked_draws("slot", slots, snr_db, dtype)
    count, users, grid = len(indices), slot.num_users, (slot.symbols, slot.subcarriers)
    model, stored = _checked_channel(channel, (array.num_antennas, users, *grid))
    alphabets = _alphabets(constellation, users)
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
        turns = doppler_phases(slot, shifts[row])[:, :, None] * delay_phases(slot, delays[row])[:, None]
        for user in range(users):  # one at a time, since a wide band's channel is large in double precision
            if stored is None:
                link = model.draw_user(array, slot, rng[_CHANNEL])
            else:
                link = as_tensor(stored[index % len(stored), :, user]).detach().to("cpu", torch.complex128)
            h[row, :, user] = link = link * (amplitudes[row, user] * turns[user])
            received += link * sent[user]
        for number, amplitude in enumerate(interferers):
            interferer_h[row, :, number] = link = amplitude * model.draw_user(array, slot, rng[_INTERFERENCE])
            received += link * complex_normal(rng[_INTERFERENCE], *grid)
        y[row] = received
    return Slots(y, h, x, noise_var, interferer_h if interferers else None).to(device, dtype)


def _checked_channel(
    channel: WidebandChannel | Tensor | None, shape: tuple[int, ...]
) -> tuple[WidebandChannel, Tensor | None]:
    """The model, and the stored channels if there are any."""
    if channel is None or isinstance(channel, WidebandChannel):
        return channel or WidebandChannel(), None
    if not isinstance(channel, Tensor | np.ndarray):
        raise TypeError(f"channel must be a WidebandChannel, which has delays, or a tensor; got {channel!r}")
    if channel.shape[1:] != shape or not len(channel):
        raise ValueError(
            "channel must be (slots, {} antennas, {} users, {} symbols, {} subcarriers), ".format(*shape)
            + f"got {tuple(channel.shape)}"
        )
    return WidebandChannel(), channel


def _alphabets(constellation: str | Sequence[str], users: int) -> list[Constellation]:
    names = np.ravel(constellation).tolist() * (1 if np.ndim(constellation) else users)
    if len(names) != users:
        raise ValueError(f"give one constellation, or one for each of the {users} users; got {len(names)}")
    return [Constellation(name) for name in names]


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
