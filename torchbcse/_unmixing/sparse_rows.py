"""A sparse matrix that multiplies batches on any device, which torch's own sparse layouts do not."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


class SparseRows(NamedTuple):
    """A real R x C matrix. Row r has the ``columns`` and ``values`` from ``starts[r]`` to the next start."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    @staticmethod
    def of_entries(rows: Tensor, columns: Tensor, values: Tensor, height: int) -> "SparseRows":
        """From the entries in any order, for R = ``height``."""
        rows, order = rows.sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(height + 1, device=rows.device))
        return SparseRows(starts, columns[order], values[order])

    def dense_rows(self, rows: range, width: int) -> Tensor:
        """Those ``rows`` written out, for C = ``width``."""
        starts = self.starts[rows.start : rows.stop + 1]
        entries = slice(int(starts[0]), int(starts[-1]))
        dense = self.values.new_zeros(len(rows), width)
        dense[torch.repeat_interleave(starts.diff()), self.columns[entries]] = self.values[entries]
        return dense

    def __matmul__(self, dense: Tensor) -> Tensor:
        """The product ``(..., R, K)`` with ``dense`` ``(..., C, K)``."""
        table = dense.movedim(-2, 0)
        sums = embedding_bag(
            self.columns,
            table.flatten(1).contiguous(),
            self.starts,
            mode="sum",
            per_sample_weights=self.values,
            include_last_offset=True,
        )
        return sums.unflatten(1, table.shape[1:]).movedim(0, -2)


def times_columns(matrix: Tensor | SparseRows, columns: Tensor) -> Tensor:
    """``matrix @ columns`` ``(B, C, K)``. If dense, as one product for all blocks: four times as fast."""
    if isinstance(matrix, SparseRows):
        return matrix @ columns
    return (columns.mT.contiguous() @ matrix.mT).mT.contiguous()
