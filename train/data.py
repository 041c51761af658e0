"""Blocks for training, simulated on the fly."""

import itertools
from collections.abc import Iterator
from typing import Any

import lightning
import numpy as np
import torch

from torchbcse._checks import check_count, check_number
from torchbcse._experiments.factory import SPLITS, build_channels
from torchbcse._model.arrays import AntennaArray
from torchbcse._model.frames import Frame
from torchbcse._model.simulation import simulate
from torchbcse.train.config import Train

Batch = dict[str, Any]  # the fields of Blocks; Lightning cannot move a frozen dataclass to a device


class SimulatedBlocks(lightning.LightningDataModule):
    """Every training batch is keyed by (seed, split, step, rank), so none is ever repeated or skipped.

    Validation and test blocks are the same for every seed and step. ``ablate`` and ``experiment`` key their
    blocks by the seed alone, so they never meet a block from here.
    """

    def __init__(self, config: Train, array: AntennaArray, frame: Frame, dtype: torch.dtype) -> None:
        super().__init__()
        data = config.data
        check_count("data.batch_size", data.batch_size)
        check_count("data.validation_blocks", data.validation_blocks)
        if len(data.snr_db) != 2 or check_number("data.snr_db", data.snr_db[1] - data.snr_db[0]) < 0:
            raise ValueError(f"data.snr_db must be [lowest, highest], got {data.snr_db}")
        self.config, self.array, self.frame, self.dtype = config, array, frame, dtype
        self.channels = {
            name: build_channels(config.channel, array, config.num_users, name) for name in SPLITS
        }

    def training_batch(self, step: int, rank: int) -> Batch:
        key = [self.config.seed, SPLITS.index("train"), step, rank]
        size, rng = self.config.data.batch_size, np.random.default_rng(key)
        # One block from each stretch of the SNR range, so that no batch is all easy or all hard.
        places = (np.arange(size) + rng.random(size)) / size
        return self._blocks("train", key, rng.integers(1 << 40, size=size), places)

    def train_dataloader(self) -> "_Stream":
        return _Stream(self)

    def val_dataloader(self) -> "_Fixed":
        return self._fixed("validation")

    def test_dataloader(self) -> "_Fixed":
        return self._fixed("test")

    def _fixed(self, split: str) -> "_Fixed":
        count = self.config.data.validation_blocks
        indices = np.arange(count)
        return _Fixed(self._blocks(split, [0, SPLITS.index(split)], indices, (indices + 0.5) / count))

    def _blocks(self, split: str, key: list[int], indices: np.ndarray, places: np.ndarray) -> Batch:
        lowest, highest = self.config.data.snr_db
        blocks = simulate(
            self.array,
            self.config.num_users,
            blocks=indices.tolist(),
            block_length=self.config.block_length,
            snr_db=(lowest + (highest - lowest) * places).tolist(),
            frame=self.frame,
            channel=self.channels[split],
            seed=key,
            dtype=self.dtype,
        )
        return dict(vars(blocks))


class _Stream:
    """Endless training batches, from the step that the trainer has reached."""

    def __init__(self, data: SimulatedBlocks) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        assert trainer is not None
        for step in itertools.count(trainer.global_step * trainer.accumulate_grad_batches):
            yield self.data.training_batch(step, trainer.global_rank)


class _Fixed:
    """One batch. Lightning would take a plain list for a list of loaders."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch

    def __len__(self) -> int:
        return 1
