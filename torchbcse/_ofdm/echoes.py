"""Echoes beyond the usual window of delays. They are rare, and a window that holds them all is slow."""

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._ofdm.channel import under_prior
from torchbcse._ofdm.dictionaries import Dictionary
from torchbcse._ofdm.layout import Layout
from torchbcse._ofdm.moments import despread, symbol_grid
from torchbcse._ofdm.offsets import turn_of
from torchbcse._ofdm.prior import loosened
from torchbcse._ofdm.state import Link, Samples, Symbols

_CLEAR = 20.0  # times the median over the delays; chance stays below it
_HARMLESS = 0.05  # of the noise in a user's symbols


def has_far_echoes(samples: Samples, layout: Layout, link: Link, symbols: Symbols) -> Tensor:
    """Whether the residual of a slot ``(B,)`` holds some user's symbols at a delay that the window lacks."""
    prior, width = link.prior, len(layout.pilots) // layout.tiles
    x = symbol_grid(layout, symbols.posterior.mean) * turn_of(layout, link.offsets).unsqueeze(1)
    fitted = (x.unsqueeze(-1) * layout.polynomials.unsqueeze(-2)).flatten(-2) @ link.fit.channel
    beams = prior.strongest_beams()[0]
    outputs = despread(samples.y - fitted, x, beams, layout.tiles).sum(3)  # (B, tiles, width, K, beams)
    frame = prior.delay.frame
    outside = outputs - (frame @ (frame.mH @ outputs.flatten(3))).view(outputs.shape)
    by_beam = power(torch.fft.ifft(outside, dim=2) / len(layout.times)).mean(1)
    level = by_beam.sort(1).values[:, 2 * width // 3].unsqueeze(1)  # the median of those outside the window
    is_clear = (by_beam / level.clamp_min(torch.finfo(level.dtype).tiny)).mean(-1) > _CLEAR
    share = ((by_beam - level).sum(-1) * is_clear).sum(1) / power(link.fit.coefficients).mean(3).flatten(
        2
    ).sum(-1)
    return (share > _HARMLESS * symbols.view.variance.mean(-1)).any(-1)


def with_delays(link: Link, layout: Layout, delays: Dictionary) -> Link:
    """The same channels, free to grow along the ``delays`` of a wider window."""
    prior = loosened(link.prior, layout.order_powers, delays)
    # The echoes have been taken for interference, and would stay suppressed.
    noise = link.noise._replace(interference=torch.zeros_like(link.noise.interference))
    return Link(prior, under_prior(prior, link.fit), link.fit.channel, link.offsets, noise)
