"""BlindReceiver on samples received over the air by the RENEW testbed of Rice University.

The file, which is not part of this project, holds blocks of 2 users at 8 antennas of unknown geometry: ``Y``
(blocks, 8, symbols), ``X_decided`` (blocks, 2, symbols) and each block's ``capture``. Each block is received
on its own and without any known symbol, so users are compared up to their order and a quarter turn.

The sent symbols are unknown. ``X_decided`` came from pilots and phase tracking, and is itself wrong at times.
"""

import sys
from pathlib import Path

import torch
from renew_captures import from_command_line
from torch import Tensor

sys.path.append(str(Path(__file__).resolve().parents[1]))

from torchbcse import ULA, BlindReceiver


def differing(found: Tensor, decided: Tensor) -> Tensor:
    """The share ``(blocks,)`` of the two users' points that differ, at the best order and quarter turns."""
    turned = torch.stack([found[:, :2] * 1j**turn for turn in range(4)])
    pairs = ((turned.unsqueeze(-2) - decided.unsqueeze(-3)).abs() > 0.01).float().mean(-1).amin(0)
    return torch.minimum(pairs[:, 0, 0] + pairs[:, 1, 1], pairs[:, 0, 1] + pairs[:, 1, 0]) / 2


def report(name: str, y: Tensor, decided: Tensor, captures: Tensor) -> None:
    for users in (2, None):
        receiver = BlindReceiver(ULA(y.shape[-2]), users, constellation=name, reference=None)
        estimate = receiver(y)
        shares = 100 * differing(receiver.frame.constellation.decide(estimate.x), decided)
        by_capture = ", ".join(f"{shares[captures == capture].mean():.1f}" for capture in captures.unique())
        print(f"{name}, {len(y)} blocks, num_users={users}: {int(estimate.ok.sum())} ok")
        print(f"  {shares.mean():.2f} % of the symbols differ (by capture: {by_capture})")
        print(f"  2 users in {int((estimate.active.sum(-1) == 2).sum())} blocks")
        for reason, blocks in estimate.doubts().items():
            if blocks.any():
                print(f"  {int(blocks.sum())} x {reason}")


def main() -> None:
    y, decided, captures = from_command_line(__doc__, "Y", "X_decided", "capture")
    is_qpsk = decided.abs().flatten(1).std(-1) < 0.01
    for name, own in (("qpsk", is_qpsk), ("16qam", ~is_qpsk)):
        report(name, y[own].to(torch.complex64), decided[own].to(torch.complex64), captures[own])


if __name__ == "__main__":
    main()
