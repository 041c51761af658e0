"""Seeded received blocks, ``Y = H X + noise``."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbcse._checks import MAX_BLOCK_LENGTH, check_count
from torchbcse._model.arrays import AntennaArray
from torchbcse._model.batched import Batched
from torchbcse._model.channels import ChannelDraw, ChannelModel, ClusteredChannel, complex_normal
from torchbcse._model.constellations import Constellation
from torchbcse._model.frames import Frame
from torchbcse._model.impairments import Impairments, impaired_block
from torchbcse._tensors import as_tensor

_CHANNEL, _SYMBOLS, _NOISE, _IMPAIRMENTS = range(4)


@dataclass(frozen=True)
class Blocks(Batched):
    """B simulated blocks and their truth. Index, move or collate them as a tensor of blocks.

    Attributes:
        y: What was received, complex ``(B, N, T)``.
        h: The channel, complex ``(B, N, K)``.
        x: What was sent, complex ``(B, K, T)``.
        noise_var: The mean noise power of one entry of ``y``, ``(B,)``; not in dB.
        grid: The paths' angles in radians, ``(B, L)``, for a channel that tells the receiver; else None.
    """

    y: Tensor
    h: Tensor
    x: Tensor
    noise_var: Tensor
    grid: Tensor | None

    @property
    def _block_shape(self) -> torch.Size:
        return self.y.shape[:-2]


def simulate(
    array: AntennaArray,
    num_users: int,
    *,
    blocks: int | Sequence[int] = 1,
    block_length: int = 100,
    snr_db: float | Sequence[float] | Tensor = 30.0,
    constellation: str | None = None,
    frame: Frame | None = None,
    channel: ChannelModel | Tensor | None = None,
    impairments: Impairments | None = None,
    seed: int | Sequence[int] = 0,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
) -> Blocks:
    """Draw blocks by eq. (9). The defaults are the paper's main scenario.

    A block depends on ``seed`` and its index alone, and its channel and noise do not depend on the frame.

    Args:
        array: Of N antennas.
        num_users: K.
        blocks: How many, B, or their indices.
        block_length: T, in symbols.
        snr_db: One value, or one per block. The noise variance is ``num_users / SNR``, so your own
            channels should have about unit power per entry.
        constellation: Short for ``frame=Frame(num_users, constellation)``.
        frame: What each user sends before its data, and its constellation.
        channel: A model, ``ClusteredChannel()`` by default, or channels ``(M, N, K)``: block i takes
            channel ``i % M``, and its interferers take users of the other channels.
        impairments: What real radios do to ``y``. The channel, symbols and underlying noise stay the same.
            ``x`` is what was sent, and ``h`` the channel at the first symbol, times each antenna's gain.
        seed: A whole number, or several.
        dtype: Complex; ``noise_var`` has its real counterpart.
        device: Where the blocks go. They are drawn on the CPU, so that devices agree.
    """
    if not isinstance(impairments, Impairments | None):
        raise TypeError(f"impairments must be built as Impairments(dc_db=0, ...), got {impairments!r}")
    if frame is None:
        frame = Frame(num_users, constellation or "gaussian")
    elif frame.num_users != num_users or constellation not in (None, frame.constellation.name):
        raise ValueError("frame disagrees with num_users or constellation; build it with the same values")
    length = check_count("block_length", block_length, least=frame.overhead + 1, most=MAX_BLOCK_LENGTH)
    indices, snr = checked_draws("block", blocks, snr_db, dtype)
    noise_var = num_users / 10 ** (snr / 10)

    y = torch.empty(len(indices), array.num_antennas, length, dtype=dtype, device="cpu")
    h = torch.empty(len(indices), array.num_antennas, num_users, dtype=dtype, device="cpu")
    x = torch.empty(len(indices), num_users, length, dtype=dtype, device="cpu")
    grids = []
    for row, index in enumerate(indices):
        rng = [random_stream(seed, stream, index) for stream in (_CHANNEL, _SYMBOLS, _NOISE)]
        draw = _draw_channel(channel, array, num_users, index, rng[_CHANNEL])
        sent = frame.build(
            draw_symbols(frame.constellation, num_users, length, rng[_SYMBOLS])[:, frame.overhead :]
        )
        noise = noise_var[row].sqrt() * complex_normal(rng[_NOISE], array.num_antennas, length)
        x[row] = sent
        if impairments is None:
            y[row], h[row] = draw.h @ sent + noise, draw.h
        else:
            others = partial(_draw_interferers, channel, array, index)
            flaws_rng = random_stream(seed, _IMPAIRMENTS, index)
            y[row], h[row] = impaired_block(impairments, draw.h, sent, noise, others, flaws_rng)
        if draw.grid is not None:
            grids.append(draw.grid)
    real = dtype.to_real()
    grid = torch.stack(grids).to(device, real) if grids else None
    return Blocks(y.to(device), h.to(device), x.to(device), noise_var.to(device, real, copy=True), grid)


def checked_draws(
    noun: str, which: int | Sequence[int], snr_db: float | Sequence[float] | Tensor, dtype: torch.dtype
) -> tuple[list[int], Tensor]:
    """The indices of the blocks or slots to draw, and the SNR of each in dB."""
    if np.ndim(which):
        indices = [check_count(f"a {noun}'s index", index, least=0) for index in np.asarray(which).tolist()]
    else:
        indices = list(range(check_count(f"{noun}s", which)))
    snr = as_tensor(snr_db).to("cpu", torch.float64)
    if not indices or snr.shape not in ((), (len(indices),)) or snr.isnan().any() or snr.isneginf().any():
        raise ValueError(f"need at least one {noun}, and one snr_db or one per {noun}; got {snr_db!r}")
    if not dtype.is_complex:
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
    return indices, snr.expand(len(indices))


def random_stream(seed: int | Sequence[int], stream: int, index: int) -> np.random.Generator:
    """The generator for one kind of draw, ``stream``, in block or slot ``index``."""
    key = [check_count("seed", part, least=0) for part in (seed if isinstance(seed, Sequence) else [seed])]
    # The key's length goes in too: NumPy pads seeds with zeros, which would merge (1,) and (1, 0).
    return np.random.default_rng([len(key), stream, index, *key])


def _draw_channel(
    channel: ChannelModel | Tensor | None,
    array: AntennaArray,
    users: int,
    index: int,
    rng: np.random.Generator,
) -> ChannelDraw:
    if not isinstance(channel, Tensor | np.ndarray):
        return (channel or ClusteredChannel()).draw(array, users, rng)
    if channel.ndim != 3 or channel.shape[1:] != (array.num_antennas, users) or not len(channel):
        raise ValueError(
            f"channel must be (blocks, {array.num_antennas} antennas, {users} users), "
            f"got {tuple(channel.shape)}"
        )
    return ChannelDraw(as_tensor(channel[index % len(channel)]).to("cpu", torch.complex128))


def _draw_interferers(
    channel: ChannelModel | Tensor | None,
    array: AntennaArray,
    index: int,
    count: int,
    rng: np.random.Generator,
) -> Tensor:
    """Channels ``(N, count)`` from the users' model, or from stored channels other than block ``index``'s."""
    if not isinstance(channel, Tensor | np.ndarray):
        return _draw_channel(channel, array, count, index, rng).h
    stored, _, users = channel.shape
    if count > (stored - 1) * users:
        raise ValueError(
            f"interferers take their channels from the other blocks of `channel`, which hold "
            f"{(stored - 1) * users} users, too few for {count}; give more channels, or a channel model"
        )
    blocks, columns = np.divmod(rng.choice((stored - 1) * users, count, replace=False), users)
    links = [
        _draw_channel(channel, array, users, index + 1 + block, rng).h[:, column]
        for block, column in zip(blocks.tolist(), columns.tolist(), strict=True)
    ]
    return torch.stack(links, 1)


def draw_symbols(alphabet: Constellation, users: int, length: int, rng: np.random.Generator) -> Tensor:
    """Independent symbols, complex128 ``(users, length)``."""
    if not alphabet.bits_per_symbol:
        return complex_normal(rng, users, length)
    bits = rng.integers(0, 2, (users, length * alphabet.bits_per_symbol))
    return alphabet.modulate(torch.from_numpy(bits), torch.complex128)


def random_symbols(alphabet: Constellation, users: int, length: int, seed: int) -> Tensor:
    """The paper's start for X, ``(K, T)``: drawn on the CPU in double precision, so that devices agree."""
    return draw_symbols(alphabet, users, length, np.random.default_rng(seed))
