"""A private copy of the firmware that computes as a 32-bit board does, which no desktop interpreter shows.

Its source is rewritten on import. Every float that an operator, a call or a literal gives is rounded
to single precision, and every integer is checked against 2^30, beyond which MicroPython must allocate.
A line that calls `crc32` is exempt from the check: a CRC-32 has 32 bits.
"""

import ast
import builtins
import operator
import sys
from array import array
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import fieldmesh_node
from fieldmesh.errors import FieldmeshError

_LIMIT = 1 << 30
_OPERATORS = {
    **{"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "FloorDiv": "floordiv", "Mod": "mod"},
    **{"Pow": "pow", "LShift": "lshift", "RShift": "rshift", "BitAnd": "and", "BitOr": "or", "BitXor": "xor"},
}
_MAKE_NO_NUMBER = {"len", "range", "min", "max", "super", "enumerate", "zip", "bytes", "memoryview"}
_MAKE_MANY_NUMBERS = {"loads", "unpack", "unpack_from", "array", "divmod", "modf", "frexp"}


class WideInteger(FieldmeshError):
    """The firmware made an integer that a board keeps on the heap."""


def _single(value: float) -> float:
    return array("f", [value])[0]


def _arithmetic(check_integers: bool) -> dict[str, Any]:
    """The functions that rewritten code calls."""
    cell = array("f", [0.0])

    def too_wide(value: int) -> int:
        if not check_integers:
            return value
        frame = sys._getframe()
        while frame.f_globals is globals() and frame.f_back:
            frame = frame.f_back
        raise WideInteger(
            f"{frame.f_code.co_filename}, line {frame.f_lineno}: the integer {value} passes 2^30, so a board "
            "would allocate memory for it. Mask it sooner, or use a float."
        )

    def one(value: Any) -> Any:
        kind = type(value)
        if kind is float:
            cell[0] = value
            return cell[0]
        if kind is int:
            return value if -_LIMIT <= value < _LIMIT else too_wide(value)
        return complex(one(value.real), one(value.imag)) if kind is complex else value

    def many(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(many, value))
        if type(value) is dict:
            return {key: many(each) for key, each in value.items()}
        if type(value) is array:
            return value if value.typecode in "bBhHf" else array(value.typecode, map(one, value))
        return one(value)

    def binary(name: str) -> Callable[[Any, Any], Any]:
        apply = getattr(operator, f"__{name}__")

        def narrowed(left: Any, right: Any) -> Any:
            value = apply(left, right)
            kind = type(value)
            if kind is int:
                return value if -_LIMIT <= value < _LIMIT else too_wide(value)
            if kind is not float:
                return one(value)
            # An integer is rounded on its way into a float operation, not only after it.
            if type(left) is int or type(right) is int:
                value = apply(one(float(left)), one(float(right)))
            cell[0] = value
            return cell[0]

        return narrowed

    names = {f"_narrow_{form}": binary(form) for name in _OPERATORS.values() for form in (name, "i" + name)}

    def stepwise_sum(values: Iterable[Any], total: Any = 0) -> Any:
        for value in values:
            total = names["_narrow_add"](total, value)
        return total

    return {**names, "_narrow_one": one, "_narrow_many": many, "sum": stepwise_sum}


class _Rewriter(ast.NodeTransformer):
    def __init__(self, source: str) -> None:
        self._exempt = {number for number, line in enumerate(source.split("\n"), 1) if "crc32(" in line}

    def _through(self, function: str, place: ast.expr | ast.stmt, *arguments: ast.expr) -> ast.expr:
        return ast.copy_location(
            ast.Call(ast.Name(f"_narrow_{function}", ast.Load()), list(arguments), []), place
        )

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        if type(node.value) is float:
            return ast.copy_location(ast.Constant(_single(node.value)), node)
        wide = type(node.value) is int and node.value >= _LIMIT and node.lineno not in self._exempt
        return self._through("one", node, node) if wide else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        # The smallest integer is written as the negative of one that is too large.
        if not (isinstance(node.operand, ast.Constant) and type(node.operand.value) is int):
            self.generic_visit(node)
        return self._through("one", node, node) if isinstance(node.op, ast.USub) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = _OPERATORS.get(type(node.op).__name__)
        if name is None or node.lineno in self._exempt:
            return node
        return self._through(name, node, node.left, node.right)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
        self.generic_visit(node)
        if name in _MAKE_NO_NUMBER or node.lineno in self._exempt:
            return node
        return self._through("many" if name in _MAKE_MANY_NUMBERS else "one", node, node)

    def visit_AugAssign(self, node: ast.AugAssign) -> list[ast.stmt]:
        self.generic_visit(node)
        name, target = _OPERATORS.get(type(node.op).__name__), node.target
        if name is None or isinstance(getattr(target, "slice", None), ast.Slice):
            return [node]
        # The target is read and then written, but its parts must be evaluated only once.
        steps: list[ast.stmt] = []
        for part in ("value", "slice"):
            if hasattr(target, part):
                steps.append(ast.Assign([ast.Name(f"_held_{part}", ast.Store())], getattr(target, part)))
                setattr(target, part, ast.Name(f"_held_{part}", ast.Load()))
        parts: dict[str, Any] = {**dict(ast.iter_fields(target)), "ctx": ast.Load()}
        steps.append(ast.Assign([target], self._through("i" + name, node, type(target)(**parts), node.value)))
        return [ast.copy_location(step, node) for step in steps]


class NarrowFirmware:
    """`sources` adds modules by name, such as a user's own task, or replaces the firmware's."""

    def __init__(self, sources: dict[str, str] | None = None, check_integers: bool = True) -> None:
        self._sources = sources or {}
        self._modules: dict[str, ModuleType] = {}
        self._builtins = {**vars(builtins), **_arithmetic(check_integers), "__import__": self._import}

    def module(self, name: str) -> Any:
        if name not in self._modules:
            package, _, last = name.rpartition(".")
            parent = self.module(package) if package else None
            self._load(name)
            if parent is not None:
                setattr(parent, last, self._modules[name])
        return self._modules[name]

    def _load(self, name: str) -> None:
        if name in self._sources:
            file, source = name.rpartition(".")[2] + ".py", self._sources[name]
        else:
            path = Path(fieldmesh_node.__file__).parents[1].joinpath(*name.split("."))
            path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
            if not path.is_file():
                raise ModuleNotFoundError(f"No module named {name!r}")
            file, source = str(path), path.read_text("utf-8")
        tree = ast.fix_missing_locations(_Rewriter(source).visit(ast.parse(source, file)))
        module = self._modules[name] = ModuleType(name)
        vars(module)["__builtins__"] = self._builtins
        exec(compile(tree, file, "exec"), vars(module))

    def _import(
        self, name: str, scope: Any = None, local: Any = None, names: Any = (), level: int = 0
    ) -> Any:
        top = name.partition(".")[0]
        if top != fieldmesh_node.__name__ and name not in self._sources:
            return __import__(name, scope, local, names, level)
        module = self.module(name)
        for each in names or ():
            if each != "*" and not hasattr(module, each):
                self.module(f"{name}.{each}")
        return module if names else self.module(top)
