"""Every measure of one method on one batch."""

from typing import Any

import torch
from torch import Tensor

from torchbcse import metrics
from torchbcse._model.frames import Frame
from torchbcse._model.simulation import Blocks


def score(estimate: Any, blocks: Blocks, frame: Frame, layers_per_round: int | None) -> dict[str, Tensor]:
    """Values with the blocks along the first axis. A method is charged for the head of its frame.

    ``layers_per_round`` is given for an ``AEMMP``, whose estimate then has a history.
    """
    x_hat, h_hat = _like(estimate, "x", blocks.x, "(B, K, T)"), _like(estimate, "h", blocks.h, "(B, N, K)")
    finite = x_hat.isfinite().all((-2, -1)) & h_hat.isfinite().all((-2, -1))
    has_pilots = frame.overhead > 1
    data = slice(frame.overhead if has_pilots else 0, None)  # pilots would flatter the error
    order = metrics.match_users(x_hat, blocks.x)
    values = {
        "nmse_x": metrics.aligned_nmse(x_hat[..., data], blocks.x[..., data]),
        "nmse_x_reference": metrics.reference_nmse(x_hat[..., data], blocks.x[..., data]),
        "nmse_h": metrics.channel_nmse(h_hat, blocks.h, order),
        "nmse_h_reference": metrics.channel_nmse(h_hat, blocks.h, order, aligned=False),
        "rate": (
            metrics.training_rate(x_hat, blocks.x, frame.overhead)
            if has_pilots and frame.identifies_users
            else metrics.blind_rate(x_hat, blocks.x, frame.overhead, labels=frame.overhead > 0)
        ),
        "ok": finite & _claimed_ok(estimate, finite),
    }
    if frame.constellation.bits_per_symbol:
        name = frame.constellation.name
        values["ser"] = metrics.symbol_error_rate(x_hat, blocks.x, name, skip=frame.overhead)
        values["ber"] = metrics.bit_error_rate(x_hat, blocks.x, name, skip=frame.overhead)
        values["goodput"] = metrics.goodput(x_hat, blocks.x, frame).double() / blocks.x.shape[-1]
    if layers_per_round is not None:
        by_round = metrics.aligned_nmse(estimate.history.x, blocks.x.unsqueeze(1))
        values["nmse_by_round"] = by_round
        values["layers"] = torch.full((len(x_hat),), layers_per_round * by_round.shape[1])
    return values


def _like(estimate: Any, name: str, truth: Tensor, axes: str) -> Tensor:
    value = getattr(estimate, name, None)
    if isinstance(value, Tensor) and value.is_complex() and value.shape == truth.shape:
        return value.to(truth.device)
    found = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    raise ValueError(
        f"it must return an object whose {name} is a complex torch tensor {axes}, here "
        f"{tuple(truth.shape)}; got {found}"
    )


def _claimed_ok(estimate: Any, like: Tensor) -> Tensor:
    ok = getattr(estimate, "ok", None)
    claimed = torch.as_tensor(True if ok is None else ok).to(like)
    if claimed.shape not in ((), like.shape):
        raise ValueError(f"ok must hold one value for each of {len(like)} blocks; got {tuple(claimed.shape)}")
    return claimed
