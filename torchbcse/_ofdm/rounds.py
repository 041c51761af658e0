"""The receiver's loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.eigen import eigh
from torchbcse._detection.alphabets import Alphabets
from torchbcse._detection.decoding import Decoder, extrinsic_ratios
from torchbcse._detection.detector import Detected, propagate
from torchbcse._ofdm.channel import Fit, fit_channel
from torchbcse._ofdm.dictionaries import Dictionary, learned_dictionary
from torchbcse._ofdm.layout import Layout
from torchbcse._ofdm.moments import matched_filter, moments_of, residual_scatter
from torchbcse._ofdm.noise import fit_noise
from torchbcse._ofdm.prior import Dictionaries, bases_of, first_prior, heavy_tailed, rebased, relearned

P = dict(
    start=5,
    steps=3,
    eps=0.05,
    trust=[0.1, 0.3, 1, 1, 1, 1, 1, 1],
    beta=0.5,
    kappa=1.0,
    dsteps=1,
    tail=1,
    decode=(3, 5, 7),
    hook=None,
    final=2,
    nz=1,
)


def receive(y, layout, delay, polarization, space, alphabets, decoder):
    blocks, _, _, antennas = y.shape
    users = layout.pilots.shape[-1]
    scatters = [
        (y * m.unsqueeze(-1)).flatten(1, 2).mT @ y.flatten(1, 2).conj()
        for m in (layout.is_pilot, layout.is_data)
    ]
    npil, ndat = float(layout.is_pilot.sum()), float(layout.is_data.sum())
    covariance = sum(scatters) / (npil + ndat)
    levels = torch.ones_like(y.real[:, 0, 0])
    for _ in range(2):
        levels, signals = noise = fit_noise(covariance, npil + ndat, levels)
    if space is None:
        values, vectors = eigh(signals.to(torch.complex128))
        space = learned_dictionary(vectors.to(y), values.to(levels).clamp_min(1e-6))
    dictionaries = Dictionaries(delay, polarization, space)
    total = signals.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True).clamp_min(0.01)
    prior = first_prior(dictionaries, layout.order_powers, (total / users).expand(blocks, users))
    bases, variances = bases_of(prior, dictionaries), prior.variances()
    noise = noise._replace(interference=P["eps"] * signals)
    precision = torch.linalg.inv_ex(noise.covariance()).inverse
    turn = y.new_ones(blocks, y.shape[2], users)
    moments = moments_of(y, layout, turn, None, 0.0)
    zeros = y.new_zeros(*variances.shape[:3], layout.tiles, *variances.shape[4:])
    fit = Fit(zeros, torch.zeros_like(moments.target), zeros, zeros.real, signals)

    def learn(in_time):
        nonlocal prior, bases, variances, fit
        prior = relearned(prior, dictionaries, fit.view, fit.view_noise, in_time)
        old, bases = bases, bases_of(prior, dictionaries)
        fit = fit._replace(coefficients=rebased(fit.coefficients, old, bases))
        variances = prior.variances()
        if P["tail"] and in_time:
            nz = fit.view_noise[:, :, 0, :, 0] @ (old.antennas.mH @ bases.antennas).abs().square()
            variances = heavy_tailed(prior, rebased(fit.view, old, bases), nz[:, :, None, :, None])

    for i in range(P["start"]):
        if i:
            learn(False)
        fit = fit_channel(fit, moments, precision, bases, variances, P["steps"])
        if P["hook"]:
            P["hook"](locals())
    sites = log_prior = extrinsic = found = posterior = None
    previous = fit.channel
    for i, trust in enumerate([*P["trust"], None]):
        last = trust is None
        channel = fit.channel if last else fit.channel + P["beta"] * (fit.channel - previous)
        previous = fit.channel
        seen = torch.linalg.inv_ex(noise.covariance() + P["kappa"] * fit.doubt).inverse
        gram, matched = matched_filter(y, layout, channel, turn, seen)
        found = propagate(gram, matched, alphabets, log_prior, sites, P["final"] if last else 1 if i else 2)
        if P["hook"]:
            P["hook"](locals())
        if last:
            break
        if decoder is not None and i in P["decode"]:
            extrinsic, posterior = extrinsic_ratios(decoder, alphabets.ratios(found.log_weight, extrinsic))
            log_prior = alphabets.log_prior(extrinsic)
            found = propagate(gram, matched, alphabets, log_prior, None, 1)
        sites = found.sites
        moments = moments_of(y, layout, turn, found, trust)
        learn(i > 0)
        fit = fit_channel(fit, moments, precision, bases, variances, P["dsteps"] + (trust < 1))
        count = npil + trust * ndat
        residual = residual_scatter(scatters[0] + trust * scatters[1], fit.channel, moments) / count
        noise = fit_noise(residual + P["nz"] * fit.doubt, count**2 / (npil + trust**2 * ndat), noise.levels)
        precision = torch.linalg.inv_ex(noise.covariance()).inverse
    return found, alphabets.ratios(found.log_weight, extrinsic), posterior, fit.channel, turn, noise
