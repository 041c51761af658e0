"""What can be checked of CUDA without a GPU, and real comparisons where there is one."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torchbcse import AEMMP, ULA, URA, BlindReceiver, LensArray, LinearArray, Schedule, metrics, simulate
from torchbcse._aemmp.rounds import Rounds

SYNCS = {
    "item",
    "_local_scalar_dense",
    "is_nonzero",
    "nonzero",
    "_linalg_check_errors",
    "_linalg_svd",
    "_linalg_eigh",
}
CASES = {
    "paper": (ULA(12), {}),
    "lens": (LensArray(12), {"support": "iid"}),
    "panel": (URA(4, 3), {"constellation": "qpsk"}),
    "unprojected": (LinearArray.irregular(12), {"constellation": "16qam", "project": False}),
    "learned": (ULA(12), {"start": "searched", "schedule": Schedule(2, 3, signal_step=0.9)}),
    "stopping": (ULA(12), {"layer_tolerance": 1e-3, "round_tolerance": 1e-3}),
}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def model_for(case):
    array, options = CASES[case]
    return AEMMP(array, 2, em_rounds=2, amp_layers=3, **options)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.add(operation.overloadpacket.__name__)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("case", CASES)
def test_the_rounds_never_wait_for_the_device(case, monkeypatch):
    recorder, all_rounds = Recorder(), Rounds.run

    def recorded(*arguments):
        with recorder:
            return list(all_rounds(*arguments))

    monkeypatch.setattr(Rounds, "run", recorded)
    estimate = model_for(case)(torch.empty(3, 12, 9, dtype=torch.complex64, device="meta"))
    assert estimate.x.is_meta
    assert "bmm" in recorder.names
    assert not recorder.names & SYNCS


def test_the_recorder_would_see_a_sync():
    with Recorder() as recorder:
        torch.ones(1).item()
    assert recorder.names & SYNCS


@pytest.mark.parametrize("case", CASES)
def test_no_tensor_is_on_the_wrong_device(case):
    model = model_for(case)
    model(simulate(model.array, 2).y)  # whatever it caches is then real
    with FakeTensorMode(allow_non_fake_inputs=True):
        # A CPU build cannot index fake CUDA tensors. Fake tensors refuse to mix any two devices alike.
        y = torch.empty(
            3, 12, 9, dtype=torch.complex64, device="cuda" if torch.cuda.is_available() else "meta"
        )
        estimate = model(y, noise_var=0.1, history=True)
        with pytest.raises(RuntimeError, match="evice"):
            y @ torch.empty(9, 2, dtype=torch.complex64)
    assert estimate.x.device == estimate.ok.device == estimate.history.residual.device == y.device


def test_tf32_is_off_inside_and_restored(request):
    matmul, seen = torch.backends.cuda.matmul, []

    class Watched(ULA):
        def steering(self, angles):
            seen.append(matmul.fp32_precision)
            return super().steering(angles)

    request.addfinalizer(lambda before=matmul.fp32_precision: setattr(matmul, "fp32_precision", before))
    matmul.fp32_precision = "tf32"
    AEMMP(Watched(12), 2, em_rounds=1, amp_layers=1)(simulate(ULA(12), 2).y)
    assert set(seen) == {"ieee"}
    assert matmul.fp32_precision == "tf32"


@needs_gpu
@pytest.mark.parametrize("case", CASES)
def test_cuda_agrees_with_the_cpu_on_a_short_run(case):
    model = model_for(case)
    y = simulate(model.array, 2, blocks=4, frame=model.frame, dtype=torch.complex128).y
    expected = model(y)
    assert_close(model.cuda()(y.cuda()).x.cpu(), expected.x, rtol=1e-6, atol=1e-6)


@needs_gpu
@pytest.mark.parametrize(
    "build",
    [AEMMP, lambda *a: AEMMP(*a, compile="reduce-overhead"), AEMMP.pretrained, BlindReceiver],
    ids=["exact", "graphs", "learned", "receiver"],
)
def test_cuda_recovers_the_main_scenario(build):
    blocks = simulate(ULA(128), 8, blocks=100, device="cuda")
    summary = metrics.summarize(metrics.aligned_nmse(build(ULA(128), 8).cuda()(blocks.y).x, blocks.x))
    assert summary["median"] < -34
    assert summary["failed"] <= 0.12
