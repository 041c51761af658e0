"""The receiver's loop: detect, perhaps decode, and fit the channel again with the soft symbols as pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._detection.alphabets import Alphabets
from torchbcse._detection.decoding import Decoder, extrinsic_ratios
from torchbcse._detection.detector import Detected, propagate
from torchbcse._detection.propagation import Gaussians
from torchbcse._ofdm.channel import fit_channel, with_new_prior
from torchbcse._ofdm.dictionaries import Dictionaries
from torchbcse._ofdm.layout import Layout
from torchbcse._ofdm.moments import matched_filter, moments_of, residual_scatter
from torchbcse._ofdm.noise import fit_noise
from torchbcse._ofdm.offsets import offsets_from_data, recentred, turn_of
from torchbcse._ofdm.start import gather_samples, start
from torchbcse._ofdm.state import Link, Samples, Symbols

P = dict(start=5, trust=[0.1, 0.3, 1, 1, 1], beta=0.5, centre=1, k0=0.0, kappa=0.0, ann=0.0, dsteps=1, decode=(2, 3, 4), hook=None, final=1, nz=0, learn=range(1, 99), steps2=1)


def receive(y, layout, on_pilots, waves, alphabets, decoder):
    samples = gather_samples(y, layout)
    link = start(samples, layout, on_pilots, waves, P["start"])
    npil, ndat = len(layout.pilot_places), len(layout.data_places)
    sites = log_prior = extrinsic = found = posterior = None
    for i, trust in enumerate([*P["trust"], None]):
        last = trust is None
        prior, fit, earlier, offsets, noise = link
        channel = fit.channel if last else fit.channel + P["beta"] * (fit.channel - earlier)
        seen = noise.covariance() + (P["k0"] if i == 0 else P["kappa"]) * fit.doubt
        turn = turn_of(layout, offsets)
        gram, matched = matched_filter(y, layout, channel, turn, seen)
        if i == 0 and not layout.pilots_span.all():
            offsets = offsets + offsets_from_data(propagate(gram, matched, alphabets, None, None, 1).view, layout)
            turn = turn_of(layout, offsets)
            gram, matched = matched_filter(y, layout, channel, turn, seen)
        found = propagate(gram, matched, alphabets, log_prior, sites, P["final"] if last else 1)
        if P["hook"]:
            P["hook"](locals())
        if last:
            P["off"] = offsets
            break
        if decoder is not None and i in P["decode"]:
            extrinsic, posterior = extrinsic_ratios(decoder, alphabets.ratios(found.log_weight, extrinsic))
            log_prior = alphabets.log_prior(extrinsic)
            found = propagate(gram, matched, alphabets, log_prior, None, 1)
        sites = found.sites
        if i and P["centre"]:
            offsets, fit = recentred(layout, offsets, fit)
        moments = moments_of(y, layout, turn_of(layout, offsets), found, trust)
        if i in P["learn"]:
            prior, fit = with_new_prior(prior, fit, has_data=True)
        new = fit_channel(fit, moments, noise.covariance() + P["ann"] * fit.doubt, prior, P["dsteps"] + P["steps2"] * (trust < 1))
        count = npil + trust * ndat
        residual = residual_scatter(samples.pilot_scatter + trust * samples.data_scatter, new.channel, moments) / count
        noise = fit_noise(residual + P["nz"] * new.doubt, count**2 / (npil + trust**2 * ndat), noise.levels)
        link = Link(prior, new, fit.channel, offsets, noise)
    return found, alphabets.ratios(found.log_weight, extrinsic), posterior, fit.channel, turn, noise
