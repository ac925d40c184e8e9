"""All that exists only for earlier releases. This file keeps the module names that they had.

A pickle names the module of each class in it, so a name that a release had must stay importable.
"""

import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import sys
from types import ModuleType
from typing import Any

# Each old module or package, with the modules that now hold its names. The submodules of an old
# package are looked for in the first of them.
MOVED = {
    "api": ["lowrank"],
    "api.fill": ["impute.fill"],
    "api.resources": ["execution.resources"],
    "blocks": ["core.blocks"],
    "bounds": ["core.bounds"],
    "errors": ["core.errors"],
    "estimator": ["lowrank.estimator"],
    "factors": ["lowrank.factors"],
    "imputer": ["impute.imputer"],
    "inputs": ["io.inputs"],
    "methods": ["lowrank.methods"],
    "methods.filling": ["impute.model"],
    "methods.filling.blocks": ["legacy.fills"],
    "methods.filling.gaussian": ["legacy.fills"],
    "methods.filling.model": ["legacy.fills"],
    "methods.filling.standardizing": ["legacy.fills"],
    "options": ["core.options"],
    "readers": ["io.readers"],
    "readers.tables.earlier_readings": ["legacy.table_readings"],
    "readers.zarr_watch": ["io.readers.zarr_stores"],
    "records": [
        "core.records",
        "core.geometry",
        "core.options.model",
        "core.scaling",
        "lowrank.solution",
    ],
    "sparse_lines": ["core.sparse_lines"],
    "storage.field": ["legacy.fields"],
    "storage.result": ["lowrank.result_store"],
    "storage.source": ["io.inputs.source"],
}


def _successors(name: str) -> list[str]:
    """The modules that took over from one of an earlier release, or none if it has not moved."""
    package, *parts = name.split(".")
    for depth in range(len(parts) if package == "distl1" else 0, 0, -1):
        if homes := MOVED.get(".".join(parts[:depth])):
            return [".".join([package, home, *parts[depth:]]) for home in homes]
    return []


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        if (homes := _successors(name)) and importlib.util.find_spec(homes[0]):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> Any:
            for home in map(importlib.import_module, _successors(module.__name__)):
                if not name.startswith("__") and hasattr(home, name):
                    return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


def keep_old_module_names() -> None:
    # First in line, or a folder of stale bytecode would pass for an old package.
    sys.meta_path.insert(0, _OldModules())
