"""Records of tensors that index, move and collate as one tensor does."""

from dataclasses import fields
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from torchbcse._tensors import dtype_in, map_tensors


class Batched:
    """Base of dataclasses whose tensors open with the same block axes. Each subclass is a pytree."""

    def __init_subclass__(cls) -> None:
        def flatten(record: Any) -> tuple[list[Any], list[str]]:
            names = [field.name for field in fields(record) if getattr(record, field.name) is not None]
            return [getattr(record, name) for name in names], names

        def flatten_with_keys(record: Any) -> tuple[list[tuple[Any, Any]], list[str]]:
            values, names = flatten(record)
            return list(zip(map(pytree.GetAttrKey, names), values, strict=True)), names

        def unflatten(values: Any, names: list[str]) -> Any:
            kind: Any = cls
            absent = dict.fromkeys(field.name for field in fields(kind))
            return kind(**absent | dict(zip(names, values, strict=True)))

        name = f"{cls.__module__}.{cls.__qualname__}"
        pytree.register_pytree_node(
            cls, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=flatten_with_keys
        )

    @property
    def _block_shape(self) -> torch.Size:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        """The blocks that ``index`` picks; it acts on the block axes alone."""
        parts, block_axes = index if isinstance(index, tuple) else (index,), len(self._block_shape)
        return map_tensors(lambda value: value[(*parts, *[slice(None)] * (value.ndim - block_axes))], self)

    def __len__(self) -> int:
        if not self._block_shape:
            raise TypeError(f"this {type(self).__name__} is of a single block, and has no length")
        return self._block_shape[0]

    def __bool__(self) -> bool:
        return True

    def to(
        self,
        device: torch.device | str | int | torch.dtype | Tensor | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> Self:
        """A copy on ``device``, or in the precision of ``dtype``. Real fields stay real, and flags flags.

        ``non_blocking`` is as in ``Tensor.to``.
        """
        if isinstance(device, Tensor):
            dtype, device = device.dtype, device.device
        elif isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be of single or double precision, got {dtype}")

        def moved(value: Tensor) -> Tensor:
            return value.to(device, None if dtype is None else dtype_in(dtype, value), non_blocking)

        return map_tensors(moved, self)

    def cpu(self) -> Self:
        """A copy on the CPU."""
        return self.to("cpu")

    def detach(self) -> Self:
        """The same values, outside the graph."""
        return map_tensors(Tensor.detach, self)

    def pin_memory(self) -> Self:
        """A copy in page-locked memory, as ``DataLoader(pin_memory=True)`` asks for."""
        return map_tensors(Tensor.pin_memory, self)


def _collate(records: list[Batched], *, collate_fn_map: object = None) -> Batched:
    return map_tensors(lambda *parts: torch.stack(parts), *records)


default_collate_fn_map[Batched] = _collate
