"""Rival estimators, built and called like AEMMP or OFDMReceiver. docs/baselines.md describes each."""

from torchbcse.baselines._bigamp import BiGAMP, ProBiGAMP
from torchbcse.baselines._ensemble_lmmse import EnsembleLMMSE
from torchbcse.baselines._l3norm import L3Norm
from torchbcse.baselines._pilot_ls import PilotLS
from torchbcse.baselines._pilots import orthogonal_pilots
from torchbcse.baselines._references import KnownChannel, StartOnly
from torchbcse.baselines._sbl import OffGridSBL
from torchbcse.baselines._semiblind import SemiBlind
from torchbcse.baselines._slot_receiver import KnownChannelEP
from torchbcse.baselines._subcs import SubCS

__all__ = [
    "BiGAMP",
    "EnsembleLMMSE",
    "KnownChannel",
    "KnownChannelEP",
    "L3Norm",
    "OffGridSBL",
    "PilotLS",
    "ProBiGAMP",
    "SemiBlind",
    "StartOnly",
    "SubCS",
    "orthogonal_pilots",
]
