"""Sionna's 5G LDPC decoder, less the work that changes nothing. In a loop it would cost more than the rest.

The graph, the rate matching and the check nodes' update stay Sionna's. Here a codeword leaves the loop once
its checks hold, and checks of one degree are updated together, where Sionna pads all to the largest.
"""

from typing import Any

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder
from sionna.phy.fec.ldpc.decoding import cn_update_tanh
from torch import Tensor

_MESSAGES_IN_CACHE = 2**19


class _UntilChecksHold(LDPCBPDecoder):
    """Flooding belief propagation on ``self.pcm``."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        graph = self.pcm.tocsr()
        degrees = np.diff(graph.indptr)
        # For each degree, the bits that its checks join: (degree, checks).
        groups = [graph[degrees == degree].indices.reshape(-1, degree).T for degree in np.unique(degrees)]
        self.group_shapes = [group.shape for group in groups]
        edges = torch.from_numpy(np.concatenate([group.ravel() for group in groups]))
        self.register_buffer("bit_of_edge", edges.to(self.device, torch.int64), persistent=False)

    def call(self, llr: Tensor, /, **_: Any) -> Tensor:
        """Posterior ratios, or their signs as bits, for ``llr`` ``(codewords, bits)``."""
        at_once = max(1, _MESSAGES_IN_CACHE // self.num_edges) if llr.is_cpu else len(llr)
        # The update works on log P(0) / P(1).
        parts = (-llr.clamp(-self.llr_max, self.llr_max)).split(at_once)
        posterior = -torch.cat([self._propagate(part) for part in parts]).clamp(-self.llr_max, self.llr_max)
        return (posterior >= 0).to(llr.dtype) if self._hard_out else posterior

    def _propagate(self, channel: Tensor) -> Tensor:
        result, going = channel.clone(), torch.arange(len(channel), device=channel.device)
        bits = self.bit_of_edge.expand(len(channel), -1)
        at_edges, to_bits = channel.gather(1, bits), channel.new_zeros(bits.shape)
        unmasked = channel.new_ones(())
        for _ in range(self.num_iter):
            to_checks = self._by_degree((at_edges - to_bits).clamp(-self.llr_max, self.llr_max))
            to_bits = torch.cat([cn_update_tanh(group.mT, unmasked).mT.flatten(1) for group in to_checks], 1)
            belief = channel.scatter_add(1, bits, to_bits)
            at_edges = belief.gather(1, bits)
            parities = torch.cat([group.prod(1) for group in self._by_degree(at_edges.sign())], 1)
            solved = parities.amin(1) > 0
            # Further iterations would only drive a codeword's ratios to their limit.
            result[going] = torch.where(solved[:, None], self.llr_max * belief.sign(), belief)
            if solved.all():
                break
            if solved.any():
                going, channel, at_edges, to_bits = (v[~solved] for v in (going, channel, at_edges, to_bits))
                bits = bits[: len(going)]
        return result

    def _by_degree(self, messages: Tensor) -> list[Tensor]:
        """Messages ``(codewords, edges)`` as groups ``(codewords, degree, checks)``."""
        groups = messages.split([degree * checks for degree, checks in self.group_shapes], 1)
        return [group.unflatten(1, shape) for group, shape in zip(groups, self.group_shapes, strict=True)]


class EarlyStoppingDecoder(LDPC5GDecoder, _UntilChecksHold):
    """``LDPC5GDecoder``, with ``hard_out``, ``return_infobits``, ``num_iter``, ``precision``, ``device``."""
