"""Tensors from what callers pass, and trees of tensors."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import _get_current_dispatch_mode

_Tree = TypeVar("_Tree")
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def as_tensor(value: ArrayLike | Tensor) -> Tensor:
    """A tensor as it is, and a copy of anything else, whatever its strides and byte order."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def dtype_in(precision: torch.dtype, value: Tensor) -> torch.dtype:
    """The dtype of ``value`` in that ``precision``: real stays real, and integers and flags as they are."""
    if value.is_complex():
        return precision.to_complex()
    return precision.to_real() if value.is_floating_point() else value.dtype


def accepts_numpy(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let ``function`` take NumPy arrays for tensors. All arrive on the device of the first tensor."""

    @functools.wraps(function)
    def converting(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        tensors = (value for value in (*arguments, *keywords.values()) if isinstance(value, Tensor))
        device = next((tensor.device for tensor in tensors), None)

        def converted(value: Any) -> Any:
            return as_tensor(value).to(device) if isinstance(value, Tensor | np.ndarray) else value

        return function(*map(converted, arguments), **{key: converted(v) for key, v in keywords.items()})

    return converting


def map_tensors(change: Callable[..., Tensor], first: _Tree, *others: _Tree) -> _Tree:
    """``first``, with ``change(tensor, its counterparts in others)`` in place of each tensor.

    A tree is any nest of named tuples, lists, estimates and blocks. What is not a tensor stays.
    """
    # Tuples are walked here, several times faster than as pytrees: this runs in every layer.
    changed: Any
    if isinstance(first, Tensor):
        changed = change(first, *others)
    elif isinstance(first, tuple):
        parts = [map_tensors(change, *branches) for branches in zip(first, *others, strict=True)]
        changed = tuple(parts) if type(first) is tuple else type(first)(*parts)
    elif type(first) in pytree.SUPPORTED_NODES:
        changed = pytree.tree_map(functools.partial(map_tensors, change), first, *others)
    else:
        changed = first
    return cast(_Tree, changed)


def tensors_in(tree: object) -> list[Tensor]:
    """The tensors of a tree, in the order in which ``map_tensors`` visits them."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, tree)
    return found


def marked(mask: Tensor) -> Tensor:
    """The indices of the blocks in ``mask`` ``(B,)``."""
    return mask.nonzero()[:, 0]


def take_blocks(tree: _Tree, index: Tensor | slice) -> _Tree:
    """Blocks ``index`` of a tree whose tensors all have the blocks along their first axis."""
    return map_tensors(lambda values: values[index], tree)


def put_blocks(tree: _Tree, index: Tensor, part: _Tree) -> _Tree:
    """A copy of ``tree`` with ``part`` in place of blocks ``index``."""
    return map_tensors(lambda values, new: values.index_put((index,), new), tree, part)


def join_blocks(trees: list[_Tree]) -> _Tree:
    """The blocks of all ``trees``, one after another."""
    return map_tensors(lambda *parts: torch.cat(parts), *trees)


def choose_blocks(mask: Tensor, chosen: _Tree, other: _Tree) -> _Tree:
    """Per block, ``chosen`` where ``mask`` ``(B,)`` holds, and ``other`` elsewhere."""
    return map_tensors(lambda first, second: first.where(along_blocks(mask, first), second), chosen, other)


def along_blocks(value: Tensor, like: Tensor) -> Tensor:
    """One ``value`` for each block, shaped to broadcast against ``like``."""
    return value.view(-1, *[1] * (like.ndim - 1))


def check_returned(name: str, value: object, like: Tensor) -> Tensor:
    """What a user's module returned, in the shape and precision of ``like``. Axes of size 1 broadcast."""
    if (
        isinstance(value, Tensor)
        and (value.is_complex(), value.ndim) == (like.is_complex(), like.ndim)
        and all(size in (1, wanted) for size, wanted in zip(value.shape, like.shape, strict=True))
    ):
        return value.to(like.dtype).expand_as(like)
    found = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    kind = "complex" if like.is_complex() else "real"
    raise ValueError(f"{name} must be a {kind} tensor {tuple(like.shape)}; got {found}")


def has_values(tensor: Tensor) -> bool:
    """Whether ``tensor`` can be read, which it cannot while a model is traced, or on the meta device."""
    return not (tensor.is_meta or torch.compiler.is_compiling())


def is_traced() -> bool:
    """Whether new tensors belong to a compiler, a mode or a transform, which they must not outlive."""
    return (
        torch.compiler.is_compiling()
        or _get_current_dispatch_mode() is not None
        or torch._C._are_functorch_transforms_active()
    )
