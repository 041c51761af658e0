from . import baselines as baselines
from . import metrics as metrics
from ._aemmp.estimate import AEMMPEstimate as AEMMPEstimate
from ._aemmp.model import AEMMP as AEMMP
from ._aemmp.reading import Reading as Reading
from ._aemmp.schedules import Schedule as Schedule
from ._amp.adaptive import AdaptiveDamping as AdaptiveDamping
from ._amp.belief import Belief as Belief
from ._amp.prior import Prior as Prior
from ._core.estimate import Estimate as Estimate
from ._files.blocks import load_blocks as load_blocks
from ._model.arrays import ULA as ULA
from ._model.arrays import URA as URA
from ._model.arrays import AntennaArray as AntennaArray
from ._model.arrays import ArbitraryArray as ArbitraryArray
from ._model.arrays import LensArray as LensArray
from ._model.arrays import LinearArray as LinearArray
from ._model.channels import ClusteredChannel as ClusteredChannel
from ._model.channels import KnownGridChannel as KnownGridChannel
from ._model.constellations import Constellation as Constellation
from ._model.frames import Frame as Frame
from ._model.simulation import Blocks as Blocks
from ._model.simulation import simulate as simulate
from ._receiver.estimate import ReceiverEstimate as ReceiverEstimate
from ._receiver.receiver import BlindReceiver as BlindReceiver

__version__: str
