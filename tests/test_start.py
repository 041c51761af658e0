"""The spectral start, its beams and its Newton steps."""

import math

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchbcse import ULA, URA, AntennaArray, LensArray, LinearArray, metrics, simulate
from torchbcse._core.algebra import power
from torchbcse._core.subspace import signal_subspace
from torchbcse._unmixing.beams import design_beams
from torchbcse._unmixing.newton import (
    beam_terms,
    gaussian_symbol_terms,
    leakage_variance,
    newton_step,
    with_unit_power,
)
from torchbcse._unmixing.start import SpectralStart


class SkewedArray(AntennaArray):
    """A user's array: only ``steering``, with unequal gains and fixed phase errors."""

    def steering(self, angles: torch.Tensor) -> torch.Tensor:
        index = torch.arange(self.num_antennas, dtype=angles.dtype, device=angles.device)[:, None]
        phase = math.pi * index * angles.sin().unsqueeze(-2) + index.square()
        return (1 + 0.3 * index.cos()) * (1j * phase).exp() / math.sqrt(self.num_antennas)


@pytest.mark.parametrize(
    "array",
    [ULA(64), LinearArray.irregular(64), LensArray(64), URA(16, 16), SkewedArray(64)],
    ids=lambda array: type(array).__name__,
)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_start_separates_users_on_every_array(array: AntennaArray, dtype: torch.dtype) -> None:
    blocks = simulate(array, 3, blocks=8, snr_db=25, dtype=dtype)
    subspace = signal_subspace(blocks.y, 3)
    mixer = SpectralStart(array)(subspace)
    x = mixer.inverse() @ subspace.v
    assert mixer.dtype == dtype
    assert torch.allclose(power(x).mean(-1), torch.ones((), dtype=dtype.to_real()), atol=1e-4)
    assert metrics.aligned_nmse(x, blocks.x).median() < -28


@pytest.mark.parametrize("array", [ULA(64), LinearArray.irregular(64), LensArray(64)], ids=repr)
def test_beams_reject_distant_angles(array: AntennaArray) -> None:
    sines = torch.linspace(-0.9, 0.9, 701, dtype=torch.float64)
    pattern = power(torch.from_numpy(design_beams(array).weights) @ array.steering(sines.asin()))
    centres = array.default_grid().sin()
    inner, distant = centres.abs() < 0.8, (centres[:, None] - sines).abs() > 0.15
    assert pattern.amax(-1)[inner].min() > 0.4
    assert pattern[distant & inner[:, None]].max() < 2e-4  # an untapered beam has 4e-3 here


def test_start_is_finite_when_the_block_has_fewer_users() -> None:
    array = ULA(32)
    blocks = simulate(array, 2, blocks=3, snr_db=math.inf)
    assert SpectralStart(array)(signal_subspace(blocks.y, 4)).isfinite().all()


def test_first_call_without_values_leaves_a_usable_cache(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr("torchbcse._unmixing.start._STEPS", 3)
    array = URA(4, 4)
    start = SpectralStart(array)
    with FakeTensorMode():
        assert start(signal_subspace(torch.empty(2, 16, 20, dtype=torch.complex64), 3)).shape == (2, 3, 3)
    assert start(signal_subspace(torch.empty(2, 16, 20, dtype=torch.complex64, device="meta"), 3)).is_meta
    subspace = signal_subspace(simulate(array, 3).y, 3)
    assert torch.equal(start(subspace), SpectralStart(array)(subspace))


def test_slope_matches_autograd() -> None:
    generator = torch.Generator().manual_seed(0)
    antennas, users, length = 12, 3, 20
    basis = torch.randn(1, antennas, users, dtype=torch.complex128, generator=generator)
    weight = torch.rand(1, antennas, users, dtype=torch.float64, generator=generator)
    mixer, unmixer = with_unit_power(torch.randn(1, users, users, dtype=basis.dtype, generator=generator))
    step = torch.zeros_like(mixer, requires_grad=True)
    moved = mixer + mixer @ step
    cost = (weight * power(basis @ moved)).sum() + length * power(moved.inverse()).sum()
    (cost - (antennas - length) * power(moved.det()).log().sum()).backward()

    z = basis @ mixer
    slope = beam_terms(z, power(z), weight).plus(gaussian_symbol_terms(unmixer, length)).slope
    off = ~torch.eye(users, dtype=torch.bool)
    assert torch.allclose(2 * slope[0][off], step.grad[0][off])


def test_leakage_variance_is_the_scatter_of_the_estimate() -> None:
    """With known covariances, Newton's solution must err as much as its Hessian says."""
    generator = torch.Generator().manual_seed(0)
    draws, antennas, length = 1500, 64, 50
    variance = torch.ones(antennas, 2, dtype=torch.float64)
    variance[:32, 0], variance[32:, 1] = 0.05, 0.2
    h = variance.sqrt() * torch.randn(draws, antennas, 2, dtype=torch.complex128, generator=generator)
    x = torch.randn(draws, 2, length, dtype=torch.complex128, generator=generator)
    subspace = signal_subspace(h @ x, 2)
    split = with_unit_power(torch.linalg.lstsq(subspace.b, h).solution)
    for _ in range(8):
        z = subspace.b @ split.mixer
        cost = beam_terms(z, power(z), 1 / variance).plus(gaussian_symbol_terms(split.unmixer, length))
        split = with_unit_power(split.mixer + split.mixer @ newton_step(cost, antennas + length))
    leaked = power(split.unmixer @ subspace.v @ torch.linalg.pinv(x)).mean(0)
    predicted = leakage_variance(cost.curvature.mean(0), antennas + length)
    np.testing.assert_allclose(leaked.flip(0).diag(), predicted.flip(0).diag(), rtol=0.2)
