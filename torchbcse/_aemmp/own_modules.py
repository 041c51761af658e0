"""Users' modules inside a model: what they must be, and the precision that they run in."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.func import functional_call

from torchbcse._aemmp.schedules import Schedule, Unmixing
from torchbcse._amp.adaptive import AdaptiveDamping
from torchbcse._amp.prior import Prior, overrides

_Result = TypeVar("_Result")
_STEP_SIZES = {
    "grid",
    *(f"schedule.{name}" for name in Schedule.NAMES),
    *(f"unmixing.{name}" for name in Unmixing.NAMES),
}


def checked_prior(prior: object, schedule: AdaptiveDamping | Schedule) -> Prior:
    """The paper's prior for None."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be an instance of torchbcse.Prior or of a subclass, got {prior!r}")
    if overrides(prior, "denoise") and not isinstance(schedule, Schedule):
        raise ValueError(
            f"paper damping judges a layer by a cost, the posterior's divergence from the prior, which "
            f"{type(prior).__name__}.denoise does not give; use a constant damping such as schedule=0.3, "
            "or a Schedule"
        )
    return prior


def checked_rule(damping: object) -> nn.Module | None:
    if damping is None or isinstance(damping, nn.Module):
        return damping
    raise TypeError(
        f"damping must be an nn.Module that maps (weights, features) to weights, got {damping!r}; "
        "a constant or an AdaptiveDamping goes in schedule="
    )


def is_step_size(name: str) -> bool:
    """Whether a model's parameter of this name is the grid or a schedule, and so belongs to no network."""
    return name in _STEP_SIZES


def in_precision_of(like: Tensor, model: nn.Module, work: Callable[[], _Result]) -> _Result:
    """``work()``, while the networks in ``model`` have the precision and the device of ``like``."""
    networks = nn.ModuleList(part for part in model.children() if type(part) not in (Schedule, Unmixing))
    cast = {}
    for name, value in itertools.chain(networks.named_parameters(), networks.named_buffers()):
        dtype = value.dtype
        if value.is_complex() or value.is_floating_point():
            dtype = like.dtype.to_complex() if value.is_complex() else like.dtype.to_real()
        if (dtype, like.device) != (value.dtype, value.device):
            cast[f"networks.{name}"] = value.to(like.device, dtype)
    result: _Result = functional_call(_Calling(networks), cast, (work,)) if cast else work()
    return result


class _Calling(nn.Module):
    """``functional_call`` runs a ``forward`` only; this one runs whatever it is handed."""

    def __init__(self, networks: nn.Module) -> None:
        super().__init__()
        self.networks = networks

    def forward(self, work: Callable[[], Any]) -> Any:
        return work()
