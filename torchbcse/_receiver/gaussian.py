"""Receiving Gaussian symbols, which only their channels' angles and their pilots tell apart."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbcse._core.algebra import lmmse, power
from torchbcse._model.frames import Frame
from torchbcse._receiver.estimate import Doubt, Users, first_doubt
from torchbcse._receiver.identification import identify
from torchbcse._receiver.projected import Projected
from torchbcse._receiver.refinement import follow_pilots, match_pilots, refine, unrefined
from torchbcse._trust import limits
from torchbcse._trust.leakage import count_inseparable, predict_leakage
from torchbcse._trust.separation import is_mixed
from torchbcse._unmixing.atoms import Atoms
from torchbcse._unmixing.beam_prior import beam_cost
from torchbcse._unmixing.beams import Beams
from torchbcse._unmixing.newton import Split
from torchbcse._unmixing.pairs import search_pairs
from torchbcse._unmixing.pilot_prior import pilot_stiffness

_POWER_SIGMAS = 4.5


def receive_gaussian(
    y: Tensor,
    projected: Projected,
    start: Split,
    frame: Frame,
    finer: Atoms | Beams,
    azimuth_of: Callable[[Tensor], Tensor],
) -> Users:
    """Estimate the users of ``y`` ``(B, N, T)``. ``azimuth_of`` G orders them, where heads do not."""
    beamspace, subspace = projected.beamspace, projected.subspace
    split, rival_distance = search_pairs(beamspace, start)
    pilots, contradicted = None, torch.zeros_like(subspace.noise_var, dtype=torch.bool)
    if frame.overhead > 1:
        blind, pilots = split, match_pilots(projected, split, frame)
        split, rival_distance = follow_pilots(projected, blind, pilots), torch.zeros_like(rival_distance)
        # Wrong pilots can be fitted too, but only by smearing the users over each other's beams.
        mixed = count_inseparable(
            predict_leakage(beamspace, blind.mixer, unrefined(projected, blind).curvature)
        )
        price = beam_cost(beamspace, split) - beam_cost(beamspace, blind)
        contradicted = (
            price
            > limits.PILOT_PRICE_PER_USER * rival_distance.shape[-1]
            + limits.PILOT_PRICE_PER_MIXED_PAIR * mixed
        )
    refined = refine(projected, split, finer, pilots)
    # A dead antenna's entry of b was filled in, but its entry of H is what the antenna delivers.
    h = y @ subspace.v.mH @ refined.mixer / beamspace.length
    x, errors = lmmse(y, h, subspace.noise_var)
    stiffness = pilots and pilot_stiffness(pilots, refined.unmixer, projected.row_noise(refined.unmixer))
    leakage = predict_leakage(beamspace, refined.mixer, refined.curvature, stiffness).sum(-1) + rival_distance
    noise = errors[..., 0]
    error = (noise + leakage).clamp_max(1)
    doubt = first_doubt(
        (contradicted, Doubt.HEAD),
        (is_mixed(leakage, noise), Doubt.MIXED),
        (error.mean(-1) > limits.MOST_ERROR, Doubt.NOISY),
    )
    slot, gain = identify(x, frame, azimuth_of(refined.mixer))
    return Users(slot, x * gain, h / gain.mT, error, error.new_empty(*error.shape, 0), doubt)


def doubt_merged_users(found: Users, frame: Frame) -> Users:
    """Doubt blocks in which a user's data is too weak or too strong for its head.

    Two users with one channel are counted as one, and their sum is as Gaussian as either. But their heads
    add in amplitude and their data in power, so the gain that fits the one does not fit the other.
    """
    if not frame.overhead:
        return found
    data = power(found.x[..., frame.overhead :])
    head_energy = power(frame._head_like(found.x)).sum(-1)[found.slot]
    variance = 1 / data.shape[-1] + 2 * found.error / head_energy
    merged = (data.mean(-1).log().square() > _POWER_SIGMAS**2 * variance).any(-1)
    return found._replace(
        doubt=found.doubt.masked_fill(merged & (found.doubt == Doubt.NONE), int(Doubt.POWER))
    )
