"""Whether a channel decoder has left doubt, and whether another round with it is worth the time."""

from torch import Tensor

from torchbcse._detection.alphabets import Alphabets
from torchbcse._trust import limits

MOST_DECODINGS = 10
_LEAST_PROGRESS = 0.02  # the share by which a decoding must lower the doubt about some user


def is_decoded(alphabets: Alphabets, posterior: Tensor) -> Tensor:
    """Whether the decoder's ``posterior`` ratios ``(B, K, n)`` leave no doubt about a user, ``(B, K)``."""
    return alphabets.error_rate(posterior) * posterior.shape[-1] < limits.MOST_DECODED_ERRORS


def should_decode_again(alphabets: Alphabets, earlier: Tensor, posterior: Tensor) -> Tensor:
    """Whether a slot ``(B,)`` has a user left to decode, and some user gained on the ``earlier`` ratios."""
    doubt, earlier_doubt = alphabets.error_rate(posterior), alphabets.error_rate(earlier)
    has_gained = doubt < (1 - _LEAST_PROGRESS) * earlier_doubt - 1e-6
    return ~is_decoded(alphabets, posterior).all(-1) & has_gained.any(-1)
