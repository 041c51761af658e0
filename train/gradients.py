"""Descent directions for the schedules, robust to blocks on which the layers are chaotic or diverge.

Each block runs on its own copy of the parameters. One backward pass then gives every block's own gradient,
so that one can be clipped or dropped without touching the others.
"""

import torch
from torch import Tensor
from torch.func import functional_call

from torchbcse._aemmp.model import AEMMP
from torchbcse._model.simulation import Blocks
from torchbcse._tensors import join_blocks
from torchbcse.metrics import training_loss


def backpropagated(
    model: AEMMP, blocks: Blocks, clip: float, smoothing: float
) -> tuple[Tensor, list[Tensor]]:
    """Each block's loss, and the clipped mean gradient of each trainable parameter."""
    copies = {name: copy.requires_grad_() for name, copy in _copies(model, len(blocks.y)).items()}
    loss = _loss(model, copies, blocks)
    gradients = torch.autograd.grad(loss.sum(), list(copies.values()), materialize_grads=True)
    finite = torch.cat([gradient.flatten(1) for gradient in gradients], 1).isfinite().all(1)
    means = []
    for name, gradient in zip(copies, gradients, strict=True):
        gradient = gradient[finite]
        if name != "grid":
            gradient = _smoothed(gradient, smoothing)
        means.append(_clipped_sum(gradient, clip) / len(finite))
    return loss.detach(), means


@torch.no_grad()
def searched(
    model: AEMMP, blocks: Blocks, radius: float, generator: torch.Generator
) -> tuple[Tensor, list[Tensor]]:
    """The same from forward passes alone, for schedules that stay constant over layers and SNRs.

    Every block runs twice, with the constants moved at random by plus and minus ``radius``.
    """
    count = len(blocks.y)
    copies, moves = _copies(model, 2 * count), []
    for copy in copies.values():
        draw = torch.randn(count, *[1] * (copy.ndim - 2), generator=generator, dtype=copy.dtype)
        move = torch.zeros_like(copy[:count])
        move[..., 0] = draw.to(copy.device)
        copy += radius * torch.cat([move, -move])
        moves.append(move)
    loss = _loss(model, copies, join_blocks([blocks, blocks]))
    slope = (loss[:count] - loss[count:]).to(moves[0]) / (2 * radius * count)
    return loss, [torch.tensordot(slope, move, 1) for move in moves]


def _copies(model: AEMMP, count: int) -> dict[str, Tensor]:
    trainable = {name: value for name, value in model.named_parameters() if value.requires_grad}
    return {name: value.detach().expand(count, *value.shape).clone() for name, value in trainable.items()}


def _loss(model: AEMMP, copies: dict[str, Tensor], blocks: Blocks) -> Tensor:
    schedules = {name: copy for name, copy in copies.items() if name != "grid"}
    chunk_size, model.chunk_size = model.chunk_size, len(blocks.y)  # the copies line up with one whole chunk
    try:
        estimate = functional_call(model, schedules, blocks.y, {"grid": copies.get("grid", blocks.grid)})
    finally:
        model.chunk_size = chunk_size
    return training_loss(estimate.x, blocks.x, estimate.h, blocks.h)


def _smoothed(gradient: Tensor, width: float) -> Tensor:
    """Average over neighbouring rounds and layers, which keeps the schedules smooth in both."""
    for axis in range(1, min(3, gradient.ndim - 1) if width else 0):
        position = torch.arange(gradient.shape[axis], dtype=gradient.dtype, device=gradient.device)
        kernel = (-((position[:, None] - position) / width).square() / 2).softmax(0)
        gradient = (gradient.movedim(axis, -1) @ kernel).movedim(-1, axis)
    return gradient


def _clipped_sum(gradient: Tensor, clip: float) -> Tensor:
    """Sum over blocks, with each entry held to ``clip`` times its median size among those it reaches."""
    if not len(gradient):
        return gradient.sum(0)
    size = gradient.abs()
    limit = clip * size.masked_fill(size == 0, torch.nan).nanmedian(0).values.nan_to_num(0.0)
    return gradient.clamp(-limit, limit).sum(0)
