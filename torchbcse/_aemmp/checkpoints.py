"""Models as plain data. ``AEMMP.save`` and the trainer write the same record, under the key ``torchbcse``."""

import json
import pickle
import warnings
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchbcse._aemmp.reading import Reading
from torchbcse._aemmp.schedules import Schedule
from torchbcse._amp.adaptive import AdaptiveDamping
from torchbcse._checks import check_choice
from torchbcse._core.atomic import atomic_write
from torchbcse._model import arrays

if TYPE_CHECKING:
    from torchbcse._aemmp.model import AEMMP

KEY = "torchbcse"
FORMAT_VERSION = 1
DEFAULT_SCHEDULE = "searched"
_SHIPPED = Path(__file__).parents[1] / "schedules"
_ARRAYS = {
    kind.__name__: kind
    for kind in (arrays.ULA, arrays.LinearArray, arrays.LensArray, arrays.URA, arrays.ArbitraryArray)
}
_PLAIN_SETTINGS = (
    "num_users",
    "tune_angles",
    "support",
    "em_rounds",
    "amp_layers",
    "start",
    "labels",
    "project",
    "layer_tolerance",
    "round_tolerance",
    "seed",
)


def describe(model: "AEMMP") -> dict[str, Any]:
    """All that decides a model's results, as numbers, strings, lists and dicts."""
    reference: Any = model.reference
    if reference not in ("default", None):
        reference = [complex(reference).real, complex(reference).imag]
    if isinstance(model.schedule, Schedule):
        offsets = {name: values.tolist() for name, values in model.schedule.state_dict().items()}
        schedule: dict[str, Any] = {
            "constants": dict(model.schedule.constants),
            "offsets": offsets,
            "flat": model.schedule.is_flat,
        }
    else:
        schedule = {"adaptive": asdict(model.schedule)}
    return {
        "format_version": FORMAT_VERSION,
        "array": _describe_array(model.array),
        "settings": {name: getattr(model, name) for name in _PLAIN_SETTINGS},
        "constellation": model.frame.constellation.name,
        "reference": reference,
        "reading": asdict(model.reading),
        "grid": model.grid.tolist(),
        "schedule": schedule,
    }


def write(record: dict[str, Any], path: str | PathLike[str], overwrite: bool) -> None:
    """JSON for a ``.json`` path, and torch's format otherwise."""
    with atomic_write(Path(path), overwrite) as temporary:
        if Path(path).suffix == ".json":
            temporary.write_text(json.dumps({KEY: record}) + "\n")
        else:
            torch.save({KEY: record}, temporary)


def shipped(name: str) -> Path:
    names = sorted(path.stem for path in _SHIPPED.glob("*.json"))
    return _SHIPPED / f"{check_choice('name', name, names)}.json"


def read_record(path: str | PathLike[str]) -> dict[str, Any]:
    """The record in a file, if this release can read it."""
    with open(Path(path).expanduser(), "rb") as file:
        is_json = file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        file.seek(0)
        try:
            with warnings.catch_warnings(action="ignore"):  # torch warns before it refuses a foreign pickle
                content = json.load(file) if is_json else torch.load(file, "cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(
                f"{path} is not a torchbcse model: it is damaged or holds pickled code"
            ) from None
        except Exception as error:  # a damaged file can raise nearly anything
            raise ValueError(
                f"{path} is damaged or cut off ({type(error).__name__}); copy it again"
            ) from None
    record = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise ValueError(f"{path} is not a torchbcse model; give a file from AEMMP.save or torchbcse train")
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record['format_version']}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade torchbcse"
        )
    return record


def read_arguments(path: str | PathLike[str], changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of ``AEMMP`` that a file holds, with ``changes`` in place of stored ones."""
    record = read_record(path)
    try:
        arguments = _arguments(record)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {reason}); save it again") from None
    array = changes.get("array", arguments["array"])
    if array is None:
        raise ValueError(f"{path} was made for a custom array, {record['array']['class']}; pass it as array=")
    if (
        "grid_size" in changes
        or not isinstance(array, arrays.AntennaArray)
        or _describe_array(array) != record["array"]
    ):
        del arguments["grid"]
    return arguments | changes


def _describe_array(array: arrays.AntennaArray) -> dict[str, Any]:
    """A user's class is named but never imported, so that loading runs no code."""
    built_in = type(array) in _ARRAYS.values()
    arguments = array._arguments() if built_in else {"num_antennas": array.num_antennas}
    return {"class": type(array).__name__, "built_in": built_in, "arguments": arguments}


def _arguments(record: dict[str, Any]) -> dict[str, Any]:
    settings = {name: record["settings"][name] for name in _PLAIN_SETTINGS}
    stored, array, reference = record["schedule"], record["array"], record["reference"]
    schedule: AdaptiveDamping | Schedule
    if "adaptive" in stored:
        schedule = AdaptiveDamping(**stored["adaptive"])
    else:
        schedule = Schedule(settings["em_rounds"], settings["amp_layers"], **stored["constants"])
        schedule.is_flat = bool(stored["flat"])
        for name, offsets in schedule.named_parameters():
            values = torch.tensor(stored["offsets"][name], dtype=torch.float64).view_as(offsets)
            if not values.isfinite().all():
                raise ValueError(f"its {name} is not finite")
            offsets.copy_(values)
    return settings | {
        "array": _ARRAYS[array["class"]](**array["arguments"]) if array["built_in"] else None,
        "constellation": record["constellation"],
        "reference": complex(*reference) if isinstance(reference, list) else reference,
        "reading": Reading(**record["reading"]),
        "grid": torch.tensor(record["grid"], dtype=torch.float64),
        "schedule": schedule,
    }
