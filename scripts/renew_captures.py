"""The RENEW testbed's captures, for the scripts that measure on them."""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


def from_command_line(description: str | None, *names: str) -> list[Tensor]:
    """The arrays with these ``names``, from the file that the command line gives."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", type=Path, help="renew_8x2_received.npz")
    path = parser.parse_args().path
    try:
        with np.load(path) as stored:
            arrays = [torch.from_numpy(stored[name]) for name in names]
    except (OSError, KeyError, ValueError, TypeError) as error:
        parser.error(f"{path} is not the file of captures that --help describes: {error}")
    print("Data: the RENEW project, Rice University")
    return arrays
