"""The module names of 0.1.0, by which a pickled model or estimate still finds its classes."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_NOW_IN = {
    "torchbcse._estimators": (),
    "torchbcse._estimators.aemmp": ("_aemmp.model",),
    "torchbcse._estimators.basis": ("_amp.basis",),
    "torchbcse._estimators.estimate": ("_core.estimate", "_aemmp.estimate"),
    "torchbcse._estimators.reading": ("_aemmp.reading",),
    "torchbcse._estimators.schedules": ("_aemmp.schedules",),
    "torchbcse._estimators.start": ("_unmixing.start",),
    "torchbcse._model.beams": ("_unmixing.beams",),
    "torchbcse._receiver.atoms": ("_unmixing.atoms",),
    "torchbcse._receiver.outcome": ("_receiver.estimate",),
    "torchbcse._updates": (),
    "torchbcse._updates.adaptive": ("_amp.adaptive",),
    "torchbcse.baselines._trained": ("baselines._pilot_ls",),
}


class MovedModules:
    """An entry for ``sys.meta_path``. It loads nothing until an old name is asked for."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _NOW_IN else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _NOW_IN[module.__name__]:
            names = vars(import_module(f"torchbcse.{home}"))
            vars(module).update({name: value for name, value in names.items() if isinstance(value, type)})
