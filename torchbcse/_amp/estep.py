"""The loop over AMP layers: one E-step, for AEM-MP and for the BiG-AMP baselines."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._amp.adaptive import Adapting, AdaptiveDamping, adapt, start_adapting
from torchbcse._amp.compiled import compiled
from torchbcse._amp.denoisers import total
from torchbcse._amp.layer import LayerRules, amp_layer
from torchbcse._amp.messages import Damping, Messages, Problem
from torchbcse._amp.planes import Planes
from torchbcse._tensors import choose_blocks, map_tensors


class _State(NamedTuple):
    messages: Messages
    damping: Adapting  # under a schedule, only its step is used: the mean of the last layer's weights


@dataclass(frozen=True)
class EStep:
    """How layers run. ``tolerance`` is the paper's delta1; ``compile_mode`` goes to ``torch.compile``."""

    rules: LayerRules = field(default_factory=LayerRules)
    tolerance: float | None = None
    compile_mode: str | None = None

    def run(
        self,
        messages: Messages,
        problem: Problem,
        damping: AdaptiveDamping | Tensor,
        layers: int,
        *,
        fresh: bool,
        signal_step: Tensor | None = None,
    ) -> tuple[Messages, Tensor]:
        """Run Algorithm 1's loop. Also returns the damping ``(B, 1, 1)`` at which it ends.

        Args:
            damping: Paper damping, or the weights of each layer, ``(B, layers, 4)``.
            fresh: The messages have nothing to be damped towards, so their first layer is undamped.
            signal_step: How far X moves in a layer, ``(B, 1, 1)``; None is a full step.
        """
        if isinstance(damping, Tensor):
            state = start_adapting(problem.noise_var, AdaptiveDamping())
            state = state._replace(step=damping[:, :1].mean(-1, keepdim=True))
        else:
            state = start_adapting(problem.noise_var, damping)
        if fresh:
            undamped = Damping.of(problem.noise_var.new_ones(len(problem.noise_var), 4), signal_step)
            messages = amp_layer(messages, problem, undamped, self.rules)[0]
        last = self._loop(_State(messages, state), problem, damping, range(int(fresh), layers), signal_step)
        return last.messages, last.damping.step

    def _loop(
        self,
        state: _State,
        problem: Problem,
        damping: AdaptiveDamping | Tensor,
        layers: range,
        signal_step: Tensor | None,
    ) -> _State:
        step: Callable[..., _State] = _damped_layer
        if self.compile_mode:
            step = compiled(step, self.compile_mode)
        running = torch.ones_like(problem.noise_var.flatten(), dtype=torch.bool)
        by_layer = damping.unbind(1) if isinstance(damping, Tensor) else [damping] * layers.stop
        for index in layers:
            new = step(state, problem, by_layer[index], signal_step, self.rules)
            if self.tolerance is None:
                state = new
                continue
            change = relative_change(new.messages.x, state.messages.x)
            state = choose_blocks(running, new, state)
            running = running & ((change > self.tolerance) | (change == 0))  # 0: a rejected layer
            if all_stopped(running):
                break
        return state


def relative_change(new: Planes, old: Planes) -> Tensor:
    """The stopping measure of both algorithms, ``(B,)``."""
    return (total(new.minus(old).power()) / total(old.power())).detach().sqrt().flatten()


def all_stopped(running: Tensor) -> bool:
    """Whether a loop can end. Only a CPU is asked: on another device the answer would cost a sync."""
    return running.is_cpu and not torch.compiler.is_compiling() and not running.any()


def _damped_layer(
    old: _State,
    problem: Problem,
    damping: AdaptiveDamping | Tensor,
    signal_step: Tensor | None,
    rules: LayerRules,
) -> _State:
    """One layer, with weights ``(B, 4)`` or under paper damping, which may reject it."""
    adaptive = isinstance(damping, AdaptiveDamping)
    weights = damping if isinstance(damping, Tensor) else old.damping.step.flatten(1).expand(-1, 4)
    trial, cost = amp_layer(
        old.messages, problem, Damping.of(weights, signal_step), rules, with_cost=adaptive
    )
    if isinstance(damping, Tensor) or cost is None:
        return _State(trial, old.damping._replace(step=weights.mean(-1).view(-1, 1, 1)))
    adapted, accepted = adapt(old.damping, cost, damping)
    # lerp is exact at both ends, and several times faster than `where` on a CPU. A block whose rejected
    # trial is not finite turns to NaN, and is reported as diverged.
    share = accepted.to(cost.dtype)
    by_rank = {3: share, 4: share.unsqueeze(-1)}
    return _State(
        map_tensors(lambda kept, new: kept.lerp(new, by_rank[new.ndim]), old.messages, trial), adapted
    )
