"""Hands a subcommand's arguments to Hydra. Torch and Lightning load only once a job starts."""

import os
import re
import sys
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchbcse.train import config as schemas
from torchbcse.train.lock import locked

_FLAGS_WITH_VALUE = (
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--config-path",
    "-cp",
    "--config-name",
    "-cn",
    "--config-dir",
    "-cd",
    "--info",
    "-i",
    "--experimental-rerun",
)


def launch(command: str, arguments: list[str]) -> int:
    """Run ``train``, ``ablate`` or ``experiment`` with Hydra's flags and overrides."""
    if sys.version_info >= (3, 14):
        raise ValueError(
            f"`torchbcse {command}` needs Hydra 1.3, which does not start on Python 3.14; use 3.11 to 3.13"
        )
    original, program = sys.argv, sys.argv[0]
    if os.getcwd() not in sys.path:  # a user's own array or method is usually a module in this folder
        sys.path.append(os.getcwd())

    def job(config: DictConfig) -> None:
        sys.argv = [program, command, *arguments]  # DDP starts its other ranks from this
        _run_reporting(command, config)

    sys.argv = [program, *_flags_last(arguments)]
    try:
        # Hydra then raises its errors, where it would print some of them with a traceback.
        with patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
            hydra.main("pkg://torchbcse.conf", command, version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise ValueError(_explained(error)) from None
    except SystemExit as stop:
        if isinstance(stop.code, str):
            raise ValueError(stop.code) from None
        return stop.code or 0
    finally:
        sys.argv = original
    return 0


def _explained(error: Exception) -> str:
    """Hydra's message, unless its advice would mislead."""
    message = f"{error} {error.__cause__ or ''}".partition("Config search path")[0]
    if match := re.search(r"Could not override '(array|channel)\.path'", message):
        return f"{match[1]}.path needs {match[1]}=file beside it"
    if match := re.search(r"In '(experiment/\w+)': Could not override '(model|methods)'", message):
        command = "train" if match[2] == "model" else "experiment"
        return (
            f"{match[1].replace('/', '=')} is an overlay for `torchbcse {command}`; --help lists the others"
        )
    return message


def _flags_last(arguments: list[str]) -> list[str]:
    """Hydra's parser refuses overrides on both sides of a flag."""
    flags: list[str] = []
    overrides: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_flag = argument.startswith("-") or (previous in _FLAGS_WITH_VALUE and "=" not in argument)
        (flags if is_flag else overrides).append(argument)
    return [*overrides, *flags]


def _run_reporting(command: str, config: DictConfig) -> None:
    multirun = HydraConfig.get().mode == RunMode.MULTIRUN
    try:
        _run(command, config, multirun)
    except (ValueError, OSError, HydraException, OmegaConfBaseException) as error:
        message = str(error)
        if isinstance(error, OmegaConfBaseException):
            message = f"{error.full_key}: {message.splitlines()[0]}"
        # A launcher needs an ordinary exception. For one run, an exit spares Hydra's extra line.
        raise (ValueError if multirun else SystemExit)(message) from None


def _run(command: str, config: DictConfig, multirun: bool) -> None:
    if command == "train":
        settings = schemas.validated(config, schemas.Train, command)
        if settings.resume == "auto" and "${now:" in str(dict(config.items_ex(resolve=False))["out"]):
            raise ValueError("resume=auto needs a folder that is the same at each start; set out=runs/NAME")
        from torchbcse.train.fit import train

        train(settings, Path(HydraConfig.get().runtime.output_dir), multirun=multirun)
    elif command == "ablate":
        ablation = schemas.validated(config, schemas.Ablate, command)
        from torchbcse.train.ablate import ablate

        with locked(Path(ablation.out), ablation.shard):
            ablate(ablation)
    else:
        plan = schemas.validated(config, schemas.Experiment, command)
        from torchbcse.train.experiment import experiment

        with locked(Path(plan.out), plan.shard):
            experiment(plan)
