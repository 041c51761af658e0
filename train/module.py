"""The Lightning module that learns an unrolled model's schedules and networks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from torchbcse import metrics
from torchbcse._aemmp import checkpoints
from torchbcse._aemmp.model import AEMMP
from torchbcse._aemmp.own_modules import is_step_size
from torchbcse._aemmp.schedules import Schedule
from torchbcse._checks import check_choice, check_number
from torchbcse._model.simulation import Blocks
from torchbcse.train import gradients
from torchbcse.train.config import Train
from torchbcse.train.data import Batch

_GRID_RATE = 0.1  # of a grid spacing, per unit of the learning rate
_OTHER_PARTS = ("unmixing", "grid", "networks")  # the last frees those that were loaded, and so are frozen
_MOST_DROPPED = 20  # steps in a row, before training gives up


class ScheduleLearner(lightning.LightningModule):
    """Adam on the schedules that ``config.arm.learn`` names, perhaps on ``grid``, and on all networks."""

    def __init__(self, models: Sequence[AEMMP], config: Train) -> None:
        """``models`` has one for each scenario. They share their parameters, and the first is saved."""
        super().__init__()
        model = models[0]
        learn = [
            check_choice("arm.learn", name, (*Schedule.NAMES, *_OTHER_PARTS)) for name in config.arm.learn
        ]
        method = check_choice("optimizer.method", config.optimizer.method, ("gradient", "search"))
        for name in ("lr", "half_life", "clip", "radius", "network_lr", "network_clip"):
            check_number(f"optimizer.{name}", getattr(config.optimizer, name), above=0)
        for name, parameter in model.named_parameters():
            if name.startswith("unmixing."):
                parameter.requires_grad_("unmixing" in learn)
            elif "networks" in learn and not is_step_size(name):
                parameter.requires_grad_()
        networks = gradients.networks(model)
        if method == "search" and (networks or "grid" in learn):
            remedy = "use another arm for networks" if networks else "take grid out of arm.learn"
            raise ValueError(f"optimizer.method=search tunes constants only; {remedy}")
        if isinstance(model.schedule, Schedule):
            model.schedule.unfreeze(name for name in learn if name in Schedule.NAMES)
            if not model.tune_angles:
                model.schedule.get_parameter("angle_step").requires_grad_(False)
        elif not networks and model.unmixing is None:
            raise ValueError(
                "model.schedule must be a torchbcse.Schedule; paper damping has nothing to learn"
            )
        model.grid.requires_grad_("grid" in learn)
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise ValueError(f"arm.learn={learn} leaves nothing to learn; name schedules such as damping")
        self.model, self.models, self.config = model.train(), list(models), config
        self.dropped_in_a_row = 0

    def training_step(self, batch: Batch, index: int) -> Tensor:
        (model, blocks), settings = self._unpacked(batch), self.config.optimizer
        key = np.random.SeedSequence([self.config.seed, self.global_step, self.global_rank])
        seed = int(key.generate_state(1)[0])
        if settings.method == "gradient":
            # Dropout and the like then repeat after a resume.
            torch.manual_seed(seed + index % self.trainer.accumulate_grad_batches)
            loss, directions = gradients.backpropagated(model, blocks, settings.clip, settings.smoothing)
            directions |= self._clipped({name: directions[name] for name in gradients.networks(self.model)})
        else:
            generator = torch.Generator().manual_seed(seed)
            loss, directions = gradients.searched(model, blocks, settings.radius, generator)
        self.log("train/loss", loss.mean(), prog_bar=True, batch_size=len(loss))
        # Its gradient is the clipped one, which Lightning and DDP then treat like any other.
        terms = [(self.model.get_parameter(name) * d.conj()).real.sum() for name, d in directions.items()]
        return torch.stack(terms).sum()

    def _clipped(self, directions: dict[str, Tensor]) -> dict[str, Tensor]:
        """The networks' gradient, held to its greatest norm, or zero if it is not finite."""
        if not directions:
            return {}
        norm = float(torch.nn.utils.get_total_norm(directions.values()))
        self.log("train/network_gradient", norm, batch_size=1)
        if math.isfinite(norm):
            self.dropped_in_a_row = 0
            return {
                name: d / max(1, norm / self.config.optimizer.network_clip) for name, d in directions.items()
            }
        self.dropped_in_a_row += 1
        if self.dropped_in_a_row >= _MOST_DROPPED or self.dropped_in_a_row == self.trainer.max_steps:
            raise ValueError(
                f"the networks' gradient was not finite in {self.dropped_in_a_row} steps in a row; look "
                "for a log, a root or an abs of zero in them, lower optimizer.network_lr, or set "
                "+model.detach_every=3"
            )
        return {name: torch.zeros_like(direction) for name, direction in directions.items()}

    def validation_step(self, batch: Batch) -> None:
        self.log_dict(
            {f"val/{name}": value for name, value in self.score(batch).items()},
            batch_size=len(batch["y"]),
            sync_dist=True,
            prog_bar=True,
        )

    def test_step(self, batch: Batch) -> None:
        self.log_dict(
            {f"test/{name}": value for name, value in self.score(batch).items()},
            batch_size=len(batch["y"]),
            sync_dist=True,
        )

    @torch.no_grad()
    def score(self, batch: Batch) -> dict[str, float]:
        """The loss in dB, the mean of the blocks' aligned NMSE in dB, and the share of failed blocks."""
        model, blocks = self._unpacked(batch)
        was_training = self.model.training
        estimate = model.eval()(blocks.y, **({} if blocks.grid is None else {"grid": blocks.grid}))
        self.model.train(was_training)
        nmse = metrics.aligned_nmse(estimate.x, blocks.x)
        loss = float(metrics.training_loss(estimate.x, blocks.x, estimate.h, blocks.h).mean())
        return {"loss": loss, "nmse": float(nmse.mean()), "failed": metrics.summarize(nmse)["failed"]}

    def mean_score(self, batches: Iterable[Batch]) -> dict[str, float]:
        """``score`` over all blocks of ``batches``."""
        scores, sizes = zip(*((self.score(batch), len(batch["y"])) for batch in batches), strict=True)
        return {
            name: float(np.average([score[name] for score in scores], weights=sizes)) for name in scores[0]
        }

    def _unpacked(self, batch: Batch) -> tuple[AEMMP, Blocks]:
        fields = dict(batch)
        return self.models[fields.pop("scenario")], Blocks(**fields)

    def configure_optimizers(self) -> Any:
        settings, grid = self.config.optimizer, self.model.grid
        schedules = [
            p
            for name, p in self.model.named_parameters()
            if p.requires_grad and is_step_size(name) and p is not grid
        ]
        groups: list[dict[str, Any]] = [{"params": schedules}] if schedules else []
        if grid.requires_grad:
            groups.append({"params": [grid], "lr": settings.lr * _GRID_RATE * torch.pi / len(grid)})
        if networks := list(gradients.networks(self.model).values()):
            groups.append({"params": networks, "lr": settings.network_lr, "betas": (0.9, 0.99)})
        optimizer = torch.optim.Adam(groups, lr=settings.lr, betas=(0.8, 0.99))
        # A half-life, unlike a cosine, does not depend on max_steps, so a finished run can be extended.
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5 ** (1 / settings.half_life))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = self.record()

    def record(self) -> dict[str, Any]:
        """The model as ``AEMMP.load`` reads it, with the configuration that made it."""
        config = {
            key: value for key, value in asdict(self.config).items() if key not in ("out", "logger", "resume")
        }
        return checkpoints.describe(self.model) | {"training": {"config": config, "steps": self.global_step}}
