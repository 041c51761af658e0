"""Whether each user's bits can be trusted."""

from torch import Tensor

_MOST_DECODED_ERRORS = 1e-5


def is_decoded(error_rate: Tensor) -> Tensor:
    return error_rate < _MOST_DECODED_ERRORS
