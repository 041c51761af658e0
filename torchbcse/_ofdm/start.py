"""A first channel from the pilots alone. Angles and delays separate the users that so few pilots cannot."""

import torch
from torch import Tensor

from torchbcse._core.eigen import eigh
from torchbcse._ofdm.channel import Fit, fit_channel, with_new_prior
from torchbcse._ofdm.dictionaries import Dictionaries, learned_dictionary
from torchbcse._ofdm.layout import Layout
from torchbcse._ofdm.moments import moments_of
from torchbcse._ofdm.noise import Noise, fit_noise
from torchbcse._ofdm.offsets import in_other_polynomials, offsets_from_pilots, recentred, turn_of
from torchbcse._ofdm.prior import first_prior
from torchbcse._ofdm.state import Link, Samples

_STEPS = 3
# A share of the channels' doubt is added to the noise. It keeps the system well conditioned at a high SNR.
_ANNEALING = 0.3
_SEARCH_AT = 2
_WAIT = 0
_LEAST_SIGNAL = 0.01  # of the slot's power


def gather_samples(y: Tensor, layout: Layout) -> Samples:
    rows = (y.flatten(1, 2)[:, places] for places in (layout.pilot_places, layout.data_places))
    return Samples(y, *(part.mT @ part.conj() for part in rows))


def start(samples: Samples, layout: Layout, on_pilots: Layout, waves: Dictionaries, rounds: int) -> Link:
    """``rounds`` of sparse Bayesian learning on the pilots. ``on_pilots`` is ``for_pilots(layout)``."""
    y, users = samples.y, layout.pilots.shape[-1]
    count = len(layout.pilot_places) + len(layout.data_places)
    covariance = (samples.pilot_scatter + samples.data_scatter) / count
    # So far the users are interference too: all that stands out of the noise.
    levels, signals = fit_noise(covariance, count, torch.ones_like(y.real[:, 0, 0]))
    levels, signals = fit_noise(covariance, count, levels)
    noise = Noise(levels, torch.zeros_like(signals))
    excess, directions = eigh(signals.to(torch.complex128))
    excess, directions = excess.to(levels).clamp_min(1e-6), directions.to(y)

    gain = (excess.mean(-1, keepdim=True).clamp_min(_LEAST_SIGNAL) / users).expand(-1, users)
    space = learned_dictionary(directions, excess) if waves.space is None else waves.space
    prior = first_prior((waves.delay, waves.polarization, space), on_pilots.order_powers, gain)
    offsets = torch.zeros_like(gain)

    moments = moments_of(y, on_pilots, turn_of(layout, offsets), None, 0.0)
    zeros = y.new_zeros(*prior.variances.shape[:3], layout.tiles, *prior.variances.shape[4:])
    fit = Fit(zeros, torch.zeros_like(moments.target), zeros.real, signals)
    for done in range(rounds):
        if done:
            prior, fit = with_new_prior(prior, fit, has_data=False)
            if done > _SEARCH_AT + _WAIT and len(on_pilots.order_powers) > 1:
                offsets, fit = recentred(on_pilots, offsets, fit)
            if done == _SEARCH_AT:
                offsets = offsets_from_pilots(y, layout, prior, noise.covariance() + signals)
                kept = torch.diag_embed((offsets == 0).unsqueeze(-1) * torch.ones_like(prior.orders))
                fit = in_other_polynomials(fit, kept.to(y))
            if done >= _SEARCH_AT and len(on_pilots.order_powers) > 1:
                moments = moments_of(y, on_pilots, turn_of(layout, offsets), None, 0.0)
        fit = fit_channel(fit, moments, noise.covariance() + _ANNEALING * fit.doubt, prior, _STEPS)

    change = (layout.polynomials.mT @ on_pilots.polynomials / len(layout.times)).to(y)
    fit = in_other_polynomials(fit, change.expand(users, -1, -1))
    return Link(prior.with_orders(layout.order_powers), fit, fit.channel, offsets, noise)
