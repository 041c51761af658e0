"""The commands, their flags and their help. Standard library only."""

from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from typing import Any, NoReturn

from torchbcse import __version__

HYDRA_COMMANDS = {
    "train": "learn a schedule for an array and a channel",
    "ablate": "compare learned, constant and paper damping",
    "experiment": "compare methods on simulated or stored channels",
}

_EXAMPLES = """\
examples:
  torchbcse demo
  torchbcse estimate capture.mat --array ula:32 --users 3 --constellation qpsk --out result.npz
  torchbcse train experiment=quick
  torchbcse ablate trials=50
  torchbcse experiment experiment=lens

Each command has its own --help. The last three take Hydra's overrides and flags."""

_ESTIMATE_EXAMPLES = """\
examples:
  torchbcse estimate block.npy --array ula:32 --users 3 --constellation qpsk --out result.npz
  torchbcse estimate capture.sigmf-meta --array ura:16x8 --block-length 100 --out result.mat --plot
  torchbcse estimate rx.h5 --array positions.csv --carrier 3.5e9 --pilots pilots.npy --out result.npz
  torchbcse estimate rx.mat --array ula:64 --users 8 --variable Y --axes time,antenna,block --out r.npz

The result holds x (users x symbols), h (antennas x users), noise_var and ok for each block.
Exit codes: 0 written (check ok), 1 bad input or output, 2 wrong usage, 130 interrupted."""


class _Parser(ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation would be a promise too: a new flag could break it.
        super().__init__(**keywords, allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchbcse: error: {message}; see {self.prog} --help\n")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="torchbcse",
        description="Blind channel-and-signal estimation for massive MIMO: H and X from Y = H X + noise.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"torchbcse {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    _add_demo_flags(
        commands.add_parser(
            "demo",
            help="simulate a few blocks, estimate them, and draw the result",
            description="Simulate a few blocks, compare their estimates with the bound, and draw one.",
            epilog="examples:\n  torchbcse demo\n  torchbcse demo --out picture.pdf",
        )
    )
    _add_estimate_flags(
        commands.add_parser(
            "estimate",
            help="estimate channels and symbols from a file of received blocks",
            usage="%(prog)s FILE --array ARRAY [--users K] --out RESULT [options]",
            description="Estimate each user's channel and symbols from received blocks.",
            epilog=_ESTIMATE_EXAMPLES,
        )
    )
    for name, summary in HYDRA_COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _add_demo_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        metavar="PICTURE",
        help=".png, .pdf or .svg (default: demo.png, or demo-2.png if that exists)",
    )
    _add_shared_flags(parser)


def _add_estimate_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the received blocks").add_argument
    add("file", metavar="FILE", help="MAT (v6, v7, v7.3), HDF5, SigMF, .npy, .npz or .pt")
    add("--variable", metavar="NAME", help="which array, if several fit; REAL,IMAG joins two")
    add(
        "--axes",
        metavar="NAMES",
        help="the file's axes, if in doubt: antenna, time, block, reim, with commas",
    )
    add("--block-length", type=int, metavar="T", help="cut a long capture into blocks of T symbols")

    add = parser.add_argument_group("the antennas").add_argument
    add(
        "--array",
        required=True,
        help="ula:32, ula:32:0.4 (spacing in wavelengths), ura:16x8 (columns x rows), lens:128, "
        "or positions in FILE or FILE:NAME",
    )
    add("--carrier", type=float, metavar="HZ", help="the positions are in metres, at this frequency")
    add(
        "--sign",
        type=int,
        choices=(-1, 1),
        default=-1,
        help="of the steering phase: -1 in the paper (default), +1 in 3GPP and Sionna; it mirrors the angles",
    )

    add = parser.add_argument_group("what the users send").add_argument
    add("--users", type=int, metavar="K", help="how many; left out, --method best counts them in each block")
    add(
        "--max-users",
        type=int,
        metavar="K",
        help="the most that it may count (default: 16, or the rows of --pilots)",
    )
    add(
        "--constellation",
        type=str.lower,
        choices=("gaussian", "qpsk", "16qam", "64qam"),
        default="gaussian",
        help="default: gaussian, which suits any symbols",
    )
    add(
        "--reference",
        type=_reference,
        default="default",
        metavar="SYMBOL",
        help="each user's first symbol, such as 1+1j, or none (default: 1, or QAM's top right corner)",
    )
    add("--labels", action="store_true", help="an ID label follows the reference; users return in ID order")
    add("--pilots", metavar="FILE", help="known first symbols, users x P, in FILE or FILE:NAME (best only)")

    add = parser.add_argument_group("the estimator").add_argument
    add(
        "--method",
        choices=("best", "learned", "exact"),
        help="BlindReceiver (default), AEM-MP with the shipped schedule, or AEM-MP as in the paper",
    )
    add("--checkpoint", metavar="FILE", help="use this saved or trained AEM-MP model")
    add(
        "--kernel",
        choices=("auto", "fused", "torch"),
        default="auto",
        help="what runs AEM-MP's layers: the fused kernel where it applies (default), always, or never",
    )

    add = parser.add_argument_group("the results").add_argument
    add("--out", required=True, metavar="RESULT", help=".npz or .mat")
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="PICTURE",
        help="draw one block's angular spectra and constellations (default: RESULT with .png)",
    )
    _add_shared_flags(parser)


def _add_shared_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")


def _reference(text: str) -> complex | str | None:
    if text.lower() in ("default", "none"):
        return "default" if text.lower() == "default" else None
    try:
        return complex(text.replace(" ", "").replace("i", "j"))
    except ValueError:
        raise ArgumentTypeError(f"expected a complex number such as 1+1j, or none; got {text!r}") from None
