"""The Lightning module that learns an unrolled model's schedules."""

from dataclasses import asdict
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from torchbcse import metrics
from torchbcse._aemmp import checkpoints
from torchbcse._aemmp.model import AEMMP
from torchbcse._aemmp.schedules import Schedule
from torchbcse._checks import check_choice, check_number
from torchbcse._model.simulation import Blocks
from torchbcse.train import gradients
from torchbcse.train.config import Train
from torchbcse.train.data import Batch

_GRID_RATE = 0.1  # of a grid spacing, per unit of the learning rate


class ScheduleLearner(lightning.LightningModule):
    """Adam on the parameters that ``config.arm.learn`` names: schedules, and perhaps ``grid``."""

    def __init__(self, model: AEMMP, config: Train) -> None:
        super().__init__()
        if not isinstance(model.schedule, Schedule):
            raise ValueError(
                "model.schedule must be a torchbcse.Schedule; paper damping has nothing to learn"
            )
        learn = [check_choice("arm.learn", name, (*Schedule.NAMES, "grid")) for name in config.arm.learn]
        method = check_choice("optimizer.method", config.optimizer.method, ("gradient", "search"))
        if method == "search" and "grid" in learn:
            raise ValueError("optimizer.method=search tunes constants only; take grid out of arm.learn")
        for name in ("lr", "half_life", "clip", "radius"):
            check_number(f"optimizer.{name}", getattr(config.optimizer, name), above=0)
        model.schedule.unfreeze(name for name in learn if name != "grid")
        if not model.tune_angles:
            model.schedule.get_parameter("angle_step").requires_grad_(False)
        model.grid.requires_grad_("grid" in learn)
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise ValueError(f"arm.learn={learn} leaves nothing to learn; name schedules such as damping")
        self.model, self.config = model, config

    def training_step(self, batch: Batch) -> Tensor:
        blocks, settings = Blocks(**batch), self.config.optimizer
        if settings.method == "gradient":
            loss, directions = gradients.backpropagated(self.model, blocks, settings.clip, settings.smoothing)
        else:
            key = np.random.SeedSequence([self.config.seed, self.global_step, self.global_rank])
            generator = torch.Generator().manual_seed(int(key.generate_state(1)[0]))
            loss, directions = gradients.searched(self.model, blocks, settings.radius, generator)
        self.log("train/loss", loss.mean(), prog_bar=True, batch_size=len(loss))
        # Its gradient is the clipped one, which Lightning and DDP then treat like any other.
        trainable = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        return torch.stack([(p * d).sum() for p, d in zip(trainable, directions, strict=True)]).sum()

    def validation_step(self, batch: Batch) -> None:
        self.log_dict(
            {f"val/{name}": value for name, value in self.score(batch).items()},
            batch_size=1,
            sync_dist=True,
            prog_bar=True,
        )

    def test_step(self, batch: Batch) -> None:
        self.log_dict(
            {f"test/{name}": value for name, value in self.score(batch).items()}, batch_size=1, sync_dist=True
        )

    @torch.no_grad()
    def score(self, batch: Batch) -> dict[str, float]:
        """The loss in dB, the mean of the blocks' aligned NMSE in dB, and the share of failed blocks."""
        blocks = Blocks(**batch)
        estimate = self.model(blocks.y, grid=blocks.grid)
        nmse = metrics.aligned_nmse(estimate.x, blocks.x)
        loss = float(metrics.training_loss(estimate.x, blocks.x, estimate.h, blocks.h).mean())
        return {"loss": loss, "nmse": float(nmse.mean()), "failed": metrics.summarize(nmse)["failed"]}

    def configure_optimizers(self) -> Any:
        settings, grid = self.config.optimizer, self.model.grid
        schedules = [p for p in self.model.parameters() if p.requires_grad and p is not grid]
        groups: list[dict[str, Any]] = [{"params": schedules}] if schedules else []
        if grid.requires_grad:
            groups.append({"params": [grid], "lr": settings.lr * _GRID_RATE * torch.pi / len(grid)})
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
