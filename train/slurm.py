"""Under Slurm, Lightning takes each task for one process, and says nothing if there are too few."""

from typing import Any

import lightning
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)


def plugins(trainer_settings: dict[str, Any]) -> list[LightningEnvironment]:
    """In a job of one task, let the trainer start a process for each device, as it does without Slurm."""
    is_one_task = SLURMEnvironment.detect() and SLURMEnvironment().world_size() == 1
    wants_more = trainer_settings.get("devices") != 1 and trainer_settings.get("num_nodes", 1) == 1
    under_torchrun = TorchElasticEnvironment.detect()
    return [LightningEnvironment()] if is_one_task and wants_more and not under_torchrun else []


def check_tasks(trainer: lightning.Trainer) -> None:
    """Refuse a job whose tasks are not one for each device."""
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    wanted = trainer.num_devices * trainer.num_nodes
    if isinstance(cluster, SLURMEnvironment) and cluster.world_size() != wanted:
        raise ValueError(
            f"the trainer needs {wanted} processes, but Slurm started {cluster.world_size()}; use srun with "
            f"--nodes={trainer.num_nodes} --ntasks-per-node={trainer.num_devices}, or change trainer.devices"
        )
