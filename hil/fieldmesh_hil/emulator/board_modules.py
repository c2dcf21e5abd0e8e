"""Imports a user's board code on this computer, once for each node, on the emulator's clock."""

import builtins
import importlib
import random
from collections.abc import Callable, Mapping
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any

from fieldmesh.contract.board_code import is_stock
from fieldmesh_node import ticks

# Those that behave alike here and on a board.
_PORTABLE = (
    "array binascii cmath collections errno gc hashlib heapq io json math re struct sys fieldmesh_node"
)


class NeedsBoard(ImportError):
    """The code imports a module that only a board has, which is in `name`."""


class BoardModules:
    """`code` is a design's. `stand_ins` are further modules by name. Sleeping adds to `now_s`."""

    def __init__(
        self, code: Mapping[str, str], seed: object, stand_ins: Mapping[str, Any] | None = None
    ) -> None:
        self.now_s = 0.0
        self._code = code
        self._modules: dict[str, Any] = {
            "time": self._time(),
            "random": random.Random(repr(seed)),
            "micropython": SimpleNamespace(**dict.fromkeys(("const", "native", "viper"), lambda each: each)),
            **(stand_ins or {}),
        }

    def _time(self) -> SimpleNamespace:
        def sleep(per_s: float) -> Callable[[float], None]:
            return lambda duration: setattr(self, "now_s", self.now_s + duration / per_s)

        return SimpleNamespace(
            time=lambda: int(self.now_s),
            ticks_ms=lambda: round(1e3 * self.now_s) & ticks.MASK,
            ticks_us=lambda: round(1e6 * self.now_s) & ticks.MASK,
            ticks_add=ticks.add,
            ticks_diff=ticks.diff,
            sleep=sleep(1),
            sleep_ms=sleep(1e3),
            sleep_us=sleep(1e6),
        )

    def _path(self, name: str) -> str | None:
        """A folder stands for a package that has no file of its own."""
        stem = name.replace(".", "/")
        files = (path for path in (f"{stem}/__init__.py", f"{stem}.py") if path in self._code)
        return next(files, f"{stem}/" if any(path.startswith(f"{stem}/") for path in self._code) else None)

    def load(self, name: str) -> Any:
        parent, _, last = name.rpartition(".")
        package = self.load(parent) if parent else None
        if name in self._modules:
            return self._modules[name]
        path = self._path(name)
        if path is None:
            return self._stock(name)
        module = self._modules[name] = ModuleType(name)
        module.__package__ = name if path.endswith(("/", "/__init__.py")) else parent
        vars(module)["__builtins__"] = vars(builtins) | self._builtins()
        try:
            exec(self._compile(path, self._code.get(path, "")), vars(module))
        except BaseException:
            del self._modules[name]
            raise
        if package:
            setattr(package, last, module)
        return module

    def _builtins(self) -> dict[str, Any]:
        return {"__import__": self._import, "const": int, "micropython": self._modules["micropython"]}

    def _compile(self, path: str, source: str) -> CodeType:
        return compile(source, path, "exec")

    def _stock(self, name: str) -> Any:
        top = name.partition(".")[0]
        if top in _PORTABLE.split():
            return importlib.import_module(name)
        if name.startswith("u") and is_stock(name[1:]):
            return self.load(name[1:])
        raise (NeedsBoard if is_stock(top) else ImportError)(f"no module named {name!r}", name=name)

    def _import(self, name: str, names: Any = None, _: Any = None, taken: Any = (), level: int = 0) -> Any:
        if level:
            name = ".".join(filter(None, (names["__package__"].rsplit(".", level - 1)[0], name)))
        module = self.load(name)
        if name.startswith("fieldmesh_node"):
            return builtins.__import__(name, fromlist=taken or ())
        for each in taken or ():
            if self._path(f"{name}.{each}"):
                self.load(f"{name}.{each}")
        return module if taken else self.load(name.partition(".")[0])
