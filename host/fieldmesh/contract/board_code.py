"""Checks a user's file that is to run on a board, such as a task's node half, without running it."""

import ast
import importlib.util
import os
import re
import subprocess
import tempfile
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from pathlib import Path

import fieldmesh_node
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.imports import with_imported

_FIRMWARE = Path(fieldmesh_node.__file__).parent

# What MicroPython's builds for the ESP32 hold, built in or frozen. Many answer to their name with a u too.
_STOCK = """
    _asyncio _espnow _onewire _thread _webrepl aioespnow apa106 array asyncio binascii bluetooth btree
    builtins cmath collections cryptolib deflate dht ds18x20 errno esp esp32 espnow flashbdev framebuf gc
    hashlib heapq inisetup io json machine marshal math micropython mip neopixel network ntptime onewire
    os platform random re requests select socket ssl struct sys time tls uctypes umqtt upysh vfs weakref
    webrepl webrepl_setup websocket
"""
# Modules that hold less than their namesakes on a computer, with all that they hold.
_CUT_DOWN = {
    "array": "array",
    "cmath": "cos e exp log log10 phase pi polar rect sin sqrt",
    "collections": "OrderedDict deque namedtuple",
    "heapq": "heapify heappop heappush",
    "json": "dump dumps load loads",
    "math": "acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh degrees e erf erfc exp expm1 fabs "
    "factorial floor fmod frexp gamma inf isclose isfinite isinf isnan ldexp lgamma log log10 log2 modf nan "
    "pi pow radians sin sinh sqrt tan tanh tau trunc",
    "random": "choice getrandbits randint random randrange seed uniform",
    "struct": "calcsize pack pack_into unpack unpack_from",
    "time": "gmtime localtime mktime sleep sleep_ms sleep_us ticks_add ticks_cpu ticks_diff ticks_ms "
    "ticks_us time time_ns",
}
_CATCH_A_LACK = {"ImportError", "AttributeError", "Exception", "BaseException"}


def read_project_code(project: Project, files: Iterable[str]) -> dict[str, str]:
    """By path on a board: those files of a project, and all of it that they import, checked."""
    paths: dict[str, Path] = {}
    for file in files:
        entry = project.resolve(file)
        if is_stock(entry.stem) or entry.stem == _FIRMWARE.name or "." in entry.stem:
            raise FieldmeshError(
                f"{file}: a board cannot import it as {entry.stem}, which is taken or has a dot. Rename it."
            )
        for name, path in with_imported(entry, project.folder).items():
            if not paths.setdefault(name, path).samefile(path):
                raise FieldmeshError(f"{path} and {paths[name]} would both be {name} on a board. Rename one.")
    project.count_as_read(paths.values())
    beside = {"", *(name.partition("/")[0].removesuffix(".py") for name in paths)}  # "" is a relative import
    return {
        name: read_board_code(path, os.path.relpath(path, project.folder), beside)
        for name, path in sorted(paths.items())
    }


def is_stock(module: str) -> bool:
    return bool({module, module.removeprefix("u")} & set(_STOCK.split()))


def read_board_code(path: Path, file: str, beside: Collection[str] = ()) -> str:
    """The source at `path`, checked. `file` is its name in messages."""
    try:
        source = path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        raise FieldmeshError(f"{file}: is not UTF-8 text. Save it as UTF-8.") from None
    except OSError as error:
        raise FieldmeshError(f"{file}: cannot be read ({error.strerror}). Name a file of Python.") from None
    check_board_code(file, source, beside)
    return source


def check_board_code(file: str, source: str, beside: Collection[str] = ()) -> None:
    """Refuses what stock MicroPython cannot compile or import. `beside` names other modules on the board."""
    try:
        nodes = list(_needed(ast.parse(source)))
    except (SyntaxError, ValueError) as error:
        place = f"{file}, line {line}" if (line := getattr(error, "lineno", None)) else file
        raise FieldmeshError(f"{place}: {getattr(error, 'msg', error)}. Mend that file.") from None
    aliases = {
        alias.asname or alias.name: alias.name
        for node in nodes
        if isinstance(node, ast.Import)
        for alias in node.names
    }
    # A name that the file also gives to something else need not mean the module.
    for node in nodes:
        if isinstance(node, ast.arg):
            aliases.pop(node.arg, None)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            aliases.pop(node.id, None)
    for node in nodes:
        for module, name in _uses(node, aliases):
            if mistake := _lack(module, name, beside):
                raise FieldmeshError(f"{file}, line {getattr(node, 'lineno', 1)}: {mistake}")
    compiled(file, source)


def imported_modules(source: str) -> set[str]:
    """The top-level modules that a checked file cannot do without."""
    uses = (use for node in _needed(ast.parse(source)) for use in _uses(node, {}))
    return {module.partition(".")[0] for module, _ in uses}


def _needed(node: ast.AST) -> Iterator[ast.AST]:
    """All of a tree, less what a board skips and what the code is ready to go without."""
    yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
        children = [*node.orelse]
    elif isinstance(node, ast.Try) and any(
        handler.type is None or _CATCH_A_LACK & set(re.findall(r"\w+", ast.unparse(handler.type)))
        for handler in node.handlers
    ):
        children = [*node.finalbody]
    for child in children:
        yield from _needed(child)


def _uses(node: ast.AST, aliases: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Modules, each with a name that is taken from it, or ""."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, "") for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (("." * node.level + (node.module or ""), alias.name) for alias in node.names)
    elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in aliases:
        yield aliases[node.value.id], node.attr


def _lack(module: str, name: str, beside: Collection[str]) -> str:
    top, *inner = module.split(".")
    if top == _FIRMWARE.name:
        path = _FIRMWARE.joinpath(*inner)
        found = path.is_dir() or path.with_suffix(".py").is_file()
        return "" if found else f"imports {module}, which the firmware lacks. Mend the name."
    if top == "fieldmesh":
        return f"imports {module}, which runs only on the host. A board has fieldmesh_node."
    if top in beside:
        return ""
    if not is_stock(top):
        mend = "put its file in the project" if beside else "copy what you need into this file"
        return (
            f"imports {module}, which stock MicroPython lacks. Do without it, or {mend}. "
            "If your boards do have it, import it within try and except ImportError."
        )
    if module in _CUT_DOWN and name not in ("", "*", *_CUT_DOWN[module].split()):
        return f"uses {module}.{name}, which MicroPython's {module} lacks. Do without it."
    return ""


@cache
def compiled(path: str, text: str) -> bytes | None:
    """Bytecode, or None if the board has to compile this itself."""
    if not importlib.util.find_spec("mpy_cross"):
        return None
    import mpy_cross

    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.py"), Path(folder, "out.mpy")
        source.write_text(text, "utf-8")
        try:
            process = mpy_cross.run("-s", Path(path).name, "-o", target, source, stderr=subprocess.PIPE)
        except OSError:  # no build for this computer
            return None
        complaint = process.communicate()[1].decode(errors="replace")
        if not process.returncode:
            return target.read_bytes()
    if "invalid arch" in complaint:  # native code, which must match the board's very release
        return None
    line = re.search(r"line \d+", complaint)
    raise FieldmeshError(
        f"{path}{', ' + line[0] if line else ''}: MicroPython cannot compile this "
        f"({complaint.strip().splitlines()[-1] if complaint.strip() else 'mpy-cross failed'}). Mend that "
        "file."
    )
