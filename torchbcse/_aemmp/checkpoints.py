"""Models as plain data. ``AEMMP.save`` and the trainer write the same record, under the key ``torchbcse``."""

import io
import json
import pickle
import warnings
from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchbcse._aemmp.networks import NETWORKS, blank_networks, describe_networks
from torchbcse._aemmp.own_modules import is_step_size
from torchbcse._aemmp.reading import Reading, checked_reading
from torchbcse._aemmp.schedules import Schedule, Unmixing
from torchbcse._amp.adaptive import AdaptiveDamping
from torchbcse._amp.prior import Prior
from torchbcse._checks import check_choice
from torchbcse._core.atomic import atomic_write
from torchbcse._model import arrays

if TYPE_CHECKING:
    from torchbcse._aemmp.model import AEMMP

KEY = "torchbcse"
FORMAT_VERSION = 2
DEFAULT_SCHEDULE = "refined"
_SHIPPED = Path(__file__).parents[1] / "schedules"
_ARRAYS = {
    kind.__name__: kind
    for kind in (arrays.ULA, arrays.LinearArray, arrays.LensArray, arrays.URA, arrays.ArbitraryArray)
}
ALGORITHM_SETTINGS = (
    "tune_angles",
    "support",
    "em_rounds",
    "amp_layers",
    "start",
    "project",
    "layer_tolerance",
    "round_tolerance",
    "seed",
)
_PLAIN_SETTINGS = ("num_users", "labels", *ALGORITHM_SETTINGS)
_PARTS = ("schedule", "reading", "prior", "damping")  # arguments that may be of a user's class
_BUILT_IN = (Schedule, AdaptiveDamping, Reading, Prior, type(None), *NETWORKS.values())


def describe(model: "AEMMP") -> dict[str, Any]:
    """All that decides a model's results, as numbers, strings, lists, dicts and tensors."""
    reference: Any = model.reference
    if reference not in ("default", None):
        reference = [complex(reference).real, complex(reference).imag]
    if isinstance(model.schedule, Schedule):
        offsets = {name: model.schedule.get_parameter(name).tolist() for name in Schedule.NAMES}
        schedule = model.schedule._settings() | {"offsets": offsets}
    else:
        schedule = {"adaptive": asdict(model.schedule)}
    unmixing = None
    if model.unmixing is not None:
        sizes = {name: values.tolist() for name, values in model.unmixing.named_parameters()}
        unmixing = model.unmixing._settings() | {"offsets": sizes}
    return {
        "format_version": FORMAT_VERSION,
        "array": _describe_array(model.array),
        "settings": {name: getattr(model, name) for name in _PLAIN_SETTINGS},
        "constellation": model.frame.constellation.name,
        "reference": reference,
        "reading": asdict(model.reading),
        "grid": model.grid.tolist(),
        "schedule": schedule,
        "unmixing": unmixing,
        "networks": describe_networks(model),
        "classes": _own_classes(model),
        "weights": _network_weights(model),
    }


def write(record: dict[str, Any], path: str | PathLike[str], overwrite: bool) -> None:
    """JSON for a ``.json`` path, and torch's format otherwise."""
    with atomic_write(Path(path), overwrite) as temporary:
        if Path(path).suffix == ".json":
            temporary.write_text(json.dumps({KEY: record}, default=_tensor_as_json) + "\n")
        else:
            temporary.write_bytes(as_torch_file({KEY: record}))


def as_torch_file(contents: dict[str, Any]) -> bytes:
    """What ``torch.save`` writes. On a full disk it raises an error of its own, which hides the cause."""
    file = io.BytesIO()
    torch.save(contents, file)
    return file.getvalue()


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.json"))


def shipped(name: str) -> Path:
    return _SHIPPED / f"{check_choice('name', name, shipped_names())}.json"


def read_record(path: str | PathLike[str]) -> dict[str, Any]:
    """The record in a file, if this release can read it."""
    with open(Path(path).expanduser(), "rb") as file:
        is_json = file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        file.seek(0)
        try:
            with warnings.catch_warnings(action="ignore"):  # torch warns before it refuses a foreign pickle
                content = (
                    json.load(file, object_hook=_tensor_from_json)
                    if is_json
                    else torch.load(file, "cpu", weights_only=True)
                )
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
    return {"unmixing": None, "networks": {}, "classes": {}, "weights": {}} | record  # version 1 has none


class StoredModel:
    """A model's file, and the way from it to the same model. A user's class is named but never imported."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path, self.record = path, read_record(path)
        try:
            self._arguments = _arguments(self.record)
            self._unmixing = None
            if stored := self.record["unmixing"]:
                self._unmixing = Unmixing(self._arguments["em_rounds"], stored["size"])
                _restore_offsets(self._unmixing, stored)
            self.classes: dict[str, str] = dict(self.record["classes"])
            self._weights: dict[str, Tensor] = dict(self.record["weights"])
            if any(weights.isnan().any() for weights in self._weights.values()):
                raise ValueError("its weights hold a NaN")
        except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            reason = str(error).partition("\n")[0]
            raise ValueError(f"{path} is damaged ({type(error).__name__}: {reason}); save it again") from None

    def is_of_subclass(self, kind: type) -> bool:
        """Whether the file holds a subclass of ``AEMMP``, which ``kind`` must then be."""
        name = self.classes.get("model")
        if name not in (None, kind.__name__):
            raise ValueError(f"{self.path} holds a {name}, a subclass of AEMMP; open it with {name}.load")
        return name is not None

    def arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The arguments of ``AEMMP``: ``changes``, and those stored ones that do not contradict them."""
        stored = dict(self._arguments)
        array = changes.get("array", stored["array"])
        if array is None:
            name = self.record["array"]["class"]
            raise ValueError(f"{self.path} was made for a custom array, {name}; pass it as array=")
        if (
            "grid_size" in changes
            or checked_reading(changes.get("reading", stored["reading"])).sine_grid
            != stored["reading"].sine_grid
            or not isinstance(array, arrays.AntennaArray)
            or _describe_array(array) != self.record["array"]
        ):
            del stored["grid"]
        if not checked_reading(changes.get("reading", stored["reading"])).keep_messages:
            del stored["unmixing"]  # it would have no messages to act on
        if isinstance(changes.get("schedule"), Schedule):
            del stored["em_rounds"], stored["amp_layers"]
        return stored | changes

    def fill(self, model: "AEMMP", changes: dict[str, Any]) -> None:
        """Give a user's modules their stored weights, unless ``changes`` puts one of ours in their place."""
        present = _own_classes(model)
        replaced = {
            part for part in _PARTS if part in changes and not (part in present and part in self.classes)
        }
        for part, name in self.classes.items():
            if part not in replaced and present.get(part) != name:
                raise ValueError(
                    f"{self.path} was saved with a {part} of your class {name}; pass one as {part}="
                )
            if part not in replaced and isinstance(
                stored := self._arguments.get(part), AdaptiveDamping | Reading
            ):
                given = {field.name: getattr(getattr(model, part), field.name) for field in fields(stored)}
                if given != asdict(stored):
                    raise ValueError(
                        f"{self.path} has other values in its {name}; build it with {asdict(stored)}"
                    )

        def kept(weights: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in weights.items() if name.partition(".")[0] not in replaced}

        state, schedule = kept(self._weights), self._arguments["schedule"]
        names = ", ".join(self.classes.values())
        if differing := sorted(state.keys() ^ kept(_network_weights(model)).keys()):
            raise ValueError(
                f"{self.path} and this model differ in the weights {', '.join(differing[:3])}; "
                f"build {names or 'it'} as it was when saved"
            )
        if "schedule" in self.classes.keys() - replaced and isinstance(schedule, Schedule):
            state |= schedule.state_dict(prefix="schedule.")
        # Sizes that were learned for each round mean nothing at another depth, where the constant serves.
        if (
            "unmixing" not in changes
            and self._unmixing is not None
            and model.unmixing is not None
            and model.em_rounds == self._arguments["em_rounds"]
        ):
            state |= self._unmixing.state_dict(prefix="unmixing.")
        try:
            model.load_state_dict(state, strict=False)
        except RuntimeError as error:
            reason = str(error).splitlines()[1].strip()
            raise ValueError(
                f"{self.path} does not fit: {reason} Build {names} as it was when saved"
            ) from None


def _own_classes(model: "AEMMP") -> dict[str, str]:
    kinds = {part: type(getattr(model, part)) for part in _PARTS}
    own = {part: kind.__name__ for part, kind in kinds.items() if kind not in _BUILT_IN}
    return own if type(model).__module__.startswith("torchbcse.") else own | {"model": type(model).__name__}


def _network_weights(model: "AEMMP") -> dict[str, Tensor]:
    """All state that the rest of the record does not hold."""
    weights = {}
    for name, value in model.state_dict().items():
        if not is_step_size(name) and name not in (
            "_extra_state",
            "schedule._extra_state",
            "unmixing._extra_state",
        ):
            if not isinstance(value, Tensor):
                raise ValueError(f"a model's state must be tensors, but {name} is a {type(value).__name__}")
            weights[name] = value.to("cpu", copy=True)
    return weights


def _tensor_as_json(tensor: Tensor) -> dict[str, Any]:
    values = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    kind = str(tensor.dtype).removeprefix("torch.")
    return {"tensor": kind, "shape": list(tensor.shape), "values": values.flatten().tolist()}


def _tensor_from_json(entry: dict[str, Any]) -> Any:
    if entry.keys() != {"tensor", "shape", "values"}:
        return entry
    dtype = getattr(torch, entry["tensor"])
    return torch.tensor(entry["values"], dtype=dtype.to_real(), device="cpu").view(dtype).view(entry["shape"])


def _describe_array(array: arrays.AntennaArray) -> dict[str, Any]:
    built_in = type(array) in _ARRAYS.values()
    arguments = array._arguments() if built_in else {"num_antennas": array.num_antennas}
    return {"class": type(array).__name__, "built_in": built_in, "arguments": arguments}


def _arguments(record: dict[str, Any]) -> dict[str, Any]:
    settings = {name: record["settings"][name] for name in _PLAIN_SETTINGS}
    stored, array, reference = record["schedule"], record["array"], record["reference"]
    schedule: AdaptiveDamping | Schedule
    if "adaptive" in stored:
        schedule = _from_fields(AdaptiveDamping, stored["adaptive"])
    else:
        schedule = Schedule(settings["em_rounds"], settings["amp_layers"], **stored["constants"])
        _restore_offsets(schedule, stored | {"constants": schedule.constants})
    return settings | {
        "array": _ARRAYS[array["class"]](**array["arguments"]) if array["built_in"] else None,
        "constellation": record["constellation"],
        "reference": complex(*reference) if isinstance(reference, list) else reference,
        "reading": _from_fields(Reading, record["reading"]),
        "grid": torch.tensor(record["grid"], dtype=torch.float64),
        "schedule": schedule,
        "unmixing": record["unmixing"]["size"] if record["unmixing"] else False,
        **blank_networks(record["networks"]),
    }


def _restore_offsets(module: Schedule | Unmixing, stored: dict[str, Any]) -> None:
    module._restore(stored)
    for name in module.NAMES:
        offsets = module.get_parameter(name)
        values = torch.tensor(stored["offsets"][name], dtype=torch.float64).view_as(offsets)
        if not values.isfinite().all():
            raise ValueError(f"its {name} is not finite")
        offsets.copy_(values)


def _from_fields(kind: type[Any], stored: dict[str, Any]) -> Any:
    """A user's subclass may have stored further fields."""
    return kind(**{field.name: stored[field.name] for field in fields(kind)})
