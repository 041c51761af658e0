"""BlindReceiver: count the users, start from their angles, and hand over to the stage for their symbols."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbcse._checks import MAX_USERS, check_count
from torchbcse._core.ambiguity import strongest_azimuth
from torchbcse._core.estimator import Estimator
from torchbcse._core.subspace import Subspace, signal_subspace
from torchbcse._model.arrays import AntennaArray, PlaneWaveArray
from torchbcse._model.frames import Frame, Reference
from torchbcse._receiver.counting import count_signals, narrowed
from torchbcse._receiver.dead_antennas import deaf_antennas, fill_gaps, silent_antennas
from torchbcse._receiver.estimate import Doubt, ReceiverEstimate, Users, first_doubt
from torchbcse._receiver.gaussian import receive_gaussian
from torchbcse._receiver.lattice_search import first_fit, search_lattice
from torchbcse._receiver.projected import Projected
from torchbcse._receiver.qam import Separated, detect_qam
from torchbcse._receiver.tables import Tables, design_tables
from torchbcse._tensors import marked, put_blocks, take_blocks
from torchbcse._trust.limits import HARMLESS_SURPLUS
from torchbcse._unmixing.newton import Split, with_unit_power
from torchbcse._unmixing.start import first_split, seen_through

_DEFAULT_MAX_USERS = 16


class _Filled(NamedTuple):
    b: Tensor
    basis: Tensor
    mixer: Tensor


class BlindReceiver(Estimator[ReceiverEstimate]):
    """Estimates H and X from blocks ``y`` ``(..., N, T)``, and says how far each can be trusted.

    Users are told apart by the angles that their channels occupy, by their constellation, and by any
    pilots. They come back in ID order where ``labels`` or ``pilots`` name them, and otherwise by the
    azimuth of their strongest beam. Nothing is differentiable.

    Args:
        array: The receiving antennas.
        num_users: K, or None to count the users in each block. The user axis then has ``max_users``
            entries, of which ``estimate.active`` marks the real ones.
        constellation: ``"gaussian"``, ``"qpsk"``, ``"16qam"`` or ``"64qam"``.
        reference: Each user's first symbol: by default 1, or QAM's top right corner. None assumes none,
            which leaves each user's phase open (for QAM, its quarter turn).
        labels: Whether each user's ID follows its reference symbol; see ``Frame``.
        pilots: Known first symbols ``(K, P)``, for any P, in place of the reference and the labels.
        max_users: The most users that are looked for if ``num_users`` is None. By default it is the number
            of rows of ``pilots``, or else 16, or N - 1 if that is less.
        chunk_size: Blocks that are processed at once. By default it suits the device.

    Attributes:
        frame: What the users are expected to send; ``frame.build`` makes such blocks.
    """

    def __init__(
        self,
        array: AntennaArray,
        num_users: int | None = None,
        *,
        constellation: str = "gaussian",
        reference: Reference = "default",
        labels: bool = False,
        pilots: ArrayLike | Tensor | None = None,
        max_users: int | None = None,
        chunk_size: int | None = None,
    ) -> None:
        if num_users is not None and max_users is not None:
            raise ValueError("max_users bounds an unknown number of users; drop it, or set num_users=None")
        slots = _user_slots(array, max_users, pilots) if num_users is None else num_users
        frame = Frame(slots, constellation, reference=reference, labels=labels, pilots=pilots)
        super().__init__(array, frame, chunk_size)
        self.counts_users, self.max_users = num_users is None, frame.num_users

    @torch.no_grad()
    def forward(self, y: Tensor, *, progress: bool = False) -> ReceiverEstimate:
        """Estimate H and X from complex blocks ``y`` ``(..., N, T)``, each on its own."""
        return super().forward(y, progress=progress)

    def extra_repr(self) -> str:
        text = super().extra_repr()
        return text.replace("num_users=", "max_users=") if self.counts_users else text

    @cached_property
    def _tables(self) -> Tables:
        return design_tables(self.array, gaussian=not self.frame.constellation.bits_per_symbol)

    def _check_length(self, length: int) -> None:
        if not self.counts_users:
            super()._check_length(length)
        if length <= max(self.frame.overhead, 1):
            raise ValueError(
                f"y has {length} symbols per block, which leaves no data after the {self.frame.overhead} "
                "known ones; use longer blocks"
            )

    def _bytes_per_block(self, y: Tensor) -> int:
        detection = y.shape[-1] * self.max_users**2 if self.frame.constellation.bits_per_symbol else 0
        return (2 * y.shape[-2] * y.shape[-1] + 4 * detection) * y.element_size()

    def _estimate(self, y: Tensor) -> ReceiverEstimate:
        blocks, antennas, length = y.shape
        most = min(self.max_users, length - 1)
        subspace = signal_subspace(y, most)
        silent = silent_antennas(y, subspace.noise_var)
        live = antennas - silent.sum(-1)
        signals = count_signals(subspace, live)
        count = signals.clamp_max(most) if self.counts_users else torch.full_like(signals, most)

        per_symbol = self.frame.constellation.bits_per_symbol
        x, h = y.new_zeros(blocks, self.max_users, length), y.new_zeros(blocks, self.max_users, antennas)
        llr = y.real.new_zeros(blocks, self.max_users, length * per_symbol)
        error = y.real.new_ones(blocks, self.max_users)
        active = torch.zeros_like(error, dtype=torch.bool)
        noise_var, doubt = torch.ones_like(subspace.noise_var), torch.full_like(count, Doubt.TOO_FEW)
        for users in range(1 if self.counts_users else most, most + 1):
            index = marked(count == users)
            if not len(index):
                continue
            part = narrowed(take_blocks(subspace, index), users, live[index])
            found = self._receive(y[index], part, silent[index])
            place = (index[:, None], found.slot)
            x[place], h[place], llr[place], error[place] = found.x, found.h.mT, found.llr, found.error
            active[place] = torch.ones_like(found.slot, dtype=torch.bool)
            noise_var[index], doubt[index] = part.noise_var, found.doubt

        doubt = _with_miscounts(doubt, subspace.spectrum, signals, count, has_lattice=per_symbol > 0)
        return ReceiverEstimate(
            x=x,
            h=h.mT,
            noise_var=noise_var,
            ok=doubt == Doubt.NONE,
            active=active,
            predicted_nmse=10 * error.log10(),
            doubt=doubt,
            bits=(llr > 0).to(torch.uint8) if per_symbol else None,
            llr=llr if per_symbol else None,
        )

    def _receive(self, y: Tensor, subspace: Subspace, silent: Tensor) -> Users:
        """Separate blocks that all have the same number of users."""
        projected, start = self._started(subspace, silent)
        angles = torch.from_numpy(self._tables.angles).to(subspace.noise_var)

        def azimuth_of(mixer: Tensor) -> Tensor:
            return strongest_azimuth(self.array, angles, projected.beamspace.basis @ mixer)

        if self.frame.constellation.bits_per_symbol:
            fit = first_fit(projected, start, self.frame)
            fit = search_lattice(projected, start, self.frame, fit, slice(None))
            error = fit.scatter.maximum(projected.row_noise(fit.unmixer)).unsqueeze(-1)
            azimuth = azimuth_of(torch.linalg.inv_ex(fit.unmixer).inverse)
            x = fit.unmixer @ subspace.v
            return detect_qam(Separated(y, subspace.noise_var, x, error, azimuth), self.frame, self._tables)
        return receive_gaussian(y, projected, start, self.frame, self._tables, azimuth_of)

    def _started(self, subspace: Subspace, silent: Tensor) -> tuple[Projected, Split]:
        """The blocks with their dead antennas filled in, and a first split."""
        projected = Projected(subspace, seen_through(self._tables.beams, subspace))
        filled = _Filled(subspace.b, projected.beamspace.basis, first_split(projected.beamspace).mixer)
        # A lens port with no signal is normal: it looks away from all users.
        dead = silent | deaf_antennas(subspace) if isinstance(self.array, PlaneWaveArray) else silent
        index = marked(dead.any(-1))
        if len(index):
            beams = torch.from_numpy(self._tables.beams.weights).to(dead.device)
            part = fill_gaps(
                projected.of_blocks(index), with_unit_power(filled.mixer[index]), dead[index], beams
            )
            filled = put_blocks(filled, index, _Filled(*part))
        projected = Projected(subspace._replace(b=filled.b), projected.beamspace._replace(basis=filled.basis))
        return projected, with_unit_power(filled.mixer)


def _with_miscounts(
    doubt: Tensor, spectrum: Tensor, signals: Tensor, users: Tensor, has_lattice: bool
) -> Tensor:
    """Put a wrong number of users first among the doubts ``(B,)``: it causes whatever else looks wrong."""
    weakest, surplus = spectrum.gather(-1, torch.stack([(users - 1).clamp_min(0), users], -1)).unbind(-1)
    doubted = doubt != Doubt.NONE
    # The lattice can vouch for a direction that is lost in the noise.
    too_few = (signals < users) & (doubted | (not has_lattice))
    too_many = (signals > users) & (doubted | (surplus > HARMLESS_SURPLUS * weakest))
    miscount = first_doubt((too_few, Doubt.TOO_FEW), (too_many, Doubt.TOO_MANY))
    return torch.where(too_few | too_many, miscount, doubt)


def _user_slots(array: AntennaArray, max_users: int | None, pilots: ArrayLike | Tensor | None) -> int:
    if max_users is not None:
        return check_count("max_users", max_users, most=MAX_USERS)
    if pilots is not None and np.ndim(pilots) == 2:
        return np.shape(pilots)[0]
    return min(_DEFAULT_MAX_USERS, array.num_antennas - 1) if isinstance(array, AntennaArray) else 1
