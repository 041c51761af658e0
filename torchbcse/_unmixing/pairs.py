"""A search for pairs of users that the start has left mixed.

The beam cost has local minima, and nearly all of them are one pair turned by about 45 degrees. Such a pair
shares its beams, so the pairs that look most alike are turned again, and the likeliest result is kept.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._unmixing.beam_prior import FINAL_FLOOR, Beamspace, beam_channels, beam_cost, descend_in_beams
from torchbcse._unmixing.newton import Split, from_unmixer, leakage_variance, with_unit_power

_PHASES = 3
_TURN = math.pi / 4
_STEPS = 14
_FIRST_FLOOR = 1e-3
_TEMPERATURE = 8.0  # the variances are fitted, so a gap in cost means less than it would for known ones


class Searched(NamedTuple):
    split: Split
    rival_distance: (
        Tensor  # (B, K): each user's mean squared distance to the rival splits, weighted by their odds
    )


def search_pairs(beamspace: Beamspace, split: Split, pairs: int = 5) -> Searched:
    """Improve ``split`` by turning, one after another, the ``pairs`` that are hardest to tell apart."""
    blocks, users = split.mixer.shape[:2]
    index = torch.arange(blocks, device=beamspace.basis.device)
    copies = beamspace.of_blocks(index.repeat_interleave(_PHASES))
    untried = torch.ones_like(split.mixer.real).triu(1).flatten(1)
    unmixers, costs = split.unmixer[:, None], beam_cost(beamspace, split)[:, None]
    for _ in range(min(pairs, math.comb(users, 2))):
        curvature = beam_channels(beamspace, split.mixer, FINAL_FLOOR).curvature + beamspace.length
        leakage = leakage_variance(curvature, beamspace.antennas + beamspace.length)
        pair = ((leakage + leakage.mT).flatten(1) * untried).argmax(-1, keepdim=True)
        untried = untried.scatter(-1, pair, 0.0)
        turned = split.mixer[:, None] @ _turns(torch.zeros_like(untried).scatter(-1, pair, 1.0), users)
        trials = descend_in_beams(copies, with_unit_power(turned.flatten(0, 1)), _STEPS, _FIRST_FLOOR)
        unmixers = torch.cat([unmixers, trials.unmixer.unflatten(0, (blocks, -1)).nan_to_num()], 1)
        costs = torch.cat([costs, beam_cost(copies, trials).view(blocks, -1).nan_to_num(math.inf)], 1)
        split = from_unmixer(unmixers[index, costs.argmin(-1)])
    distance = 1 - power(split.unmixer[:, None] @ unmixers.mH).amax(-1)
    odds = ((costs.amin(-1, keepdim=True) - costs) / _TEMPERATURE).exp()
    return Searched(split, (odds[..., None] * distance).amax(1).clamp_min(0) / 2)


def _turns(chosen: Tensor, users: int) -> Tensor:
    """Rotations ``(B, phases, K, K)`` of the one pair that is marked in ``chosen`` ``(B, K * K)``."""
    upper = chosen.view(-1, 1, users, users)
    inside = torch.diag_embed(upper.sum(-1) + upper.sum(-2))
    angles = torch.arange(_PHASES, dtype=chosen.dtype, device=chosen.device) * (math.pi / _PHASES)
    across = upper * (1j * angles).exp()[:, None, None]
    identity = torch.eye(users, dtype=chosen.dtype, device=chosen.device)
    return identity + (math.cos(_TURN) - 1) * inside + math.sin(_TURN) * (across - across.mH)
