"""OFDMReceiver on samples received over the air by the RENEW testbed of Rice University.

The file, which is not part of this project, holds captures of 2 users at 8 antennas of unknown geometry:
``Y`` (blocks, 8, symbols), ``H_pilot`` (blocks, 8, 2) from training symbols, ``X_decided`` (blocks, 2,
symbols), and each block's ``capture`` and ``subcarrier``. Each capture is taken as one slot, with the decided
symbols of its first two times as pilots.

The sent symbols are unknown. ``X_decided`` came from zero forcing with phase tracking, so agreeing with it is
not being right, and that method is favoured. The error vector magnitude (EVM) needs no such reference.
"""

import sys
from pathlib import Path

import torch
from renew_captures import from_command_line
from torch import Tensor

sys.path.append(str(Path(__file__).resolve().parents[1]))

from torchbcse import Constellation, OFDMReceiver, SlotFormat

FFT_SIZE, SPACING, SYMBOL_DURATION = 64, 78125.0, 16e-6
PILOT_TIMES = 2


def receive(y: Tensor, decided: Tensor, subcarriers: Tensor, alphabet: Constellation) -> tuple[Tensor, ...]:
    """Our decisions and channels, ``(subcarriers, [N,] K, times)``, and each user's ``ok``."""
    places = (subcarriers + FFT_SIZE // 2) % FFT_SIZE  # ascending in frequency
    places = places - places.min()

    def on_grid(values: Tensor) -> Tensor:
        grid = values.new_zeros(*values.shape[1:], int(places.max()) + 1)
        grid[..., places] = values.movedim(0, -1)
        return grid

    is_data = (torch.arange(y.shape[-1]) >= PILOT_TIMES).expand(len(y), -1)
    pilots = on_grid(decided * ~is_data[:, None])
    slot = SlotFormat(pilots, SPACING, is_data=on_grid(is_data), symbol_duration=SYMBOL_DURATION)
    estimate = OFDMReceiver(None, slot, alphabet.name)(on_grid(y))
    x = slot.build(alphabet.modulate(estimate.bits))
    return x[..., places].movedim(-1, 0), estimate.h[..., places].movedim(-1, 0), estimate.ok


def tracked(x: Tensor, alphabet: Constellation) -> Tensor:
    """``x`` ``(subcarriers, K, times)`` less each user's phase, which follows the pooled decisions."""
    turn, turned = torch.ones_like(x[0, :, 0]), []
    for now in x.unbind(-1):
        for _ in range(3):
            turn = (alphabet.decide(now * turn) * now.conj()).sum(0).sgn()
        turned.append(now * turn)
    return torch.stack(turned, -1)


def report(name: str, y: Tensor, h_pilot: Tensor, decided: Tensor, subcarriers: Tensor) -> None:
    alphabet = Constellation("qpsk" if decided.abs().std() < 0.01 else "16qam")
    ours, h, ok = receive(y, decided, subcarriers, alphabet)
    forced = torch.linalg.pinv(h_pilot) @ y
    followed = tracked(forced, alphabet)
    # For an EVM that compares, our channel is used for zero forcing too.
    through_ours = (torch.linalg.pinv(h.movedim(-1, 1)) @ y.mT.unsqueeze(-1)).squeeze(-1).mT
    rows = {
        "OFDMReceiver": (ours, through_ours),
        "zero forcing": (alphabet.decide(forced), forced),
        "with phase tracking": (alphabet.decide(followed), followed),
    }
    print(f"capture {name}, {alphabet.name}, {int(ok.sum())} of {len(ok)} users ok")
    for method, (hard, soft) in rows.items():
        agree = ((hard - decided).abs() < 0.01)[..., PILOT_TIMES:].float().mean()
        evm = 10 * (soft - alphabet.decide(soft))[..., PILOT_TIMES:].abs().square().mean().log10()
        print(f"  {method:20} {100 * agree:6.2f} % agree, EVM {evm:.1f} dB")


def main() -> None:
    names = ("capture", "subcarrier", "Y", "H_pilot", "X_decided")
    captures, subcarriers, *fields = from_command_line(__doc__, *names)
    for capture in captures.unique().tolist():
        own = captures == capture
        y, h_pilot, decided = (field[own].to(torch.complex64) for field in fields)
        report(str(capture), y, h_pilot, decided, subcarriers[own].long())


if __name__ == "__main__":
    main()
