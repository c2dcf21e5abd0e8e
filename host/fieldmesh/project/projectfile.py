"""Reads the project file, and words its faults with their line and their mend."""

import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.settings import BoardSettings, NetworkSettings, SensorSettings
from fieldmesh.tables import limits
from fieldmesh.tables.account import Account
from fieldmesh.tables.text import TextFile
from fieldmesh.wording import quoted, raise_all, suggestion

Model = TypeVar("Model", bound=BaseModel)

_SECTIONS: dict[str, type[BaseModel]] = {
    "network": NetworkSettings,
    "sensor": SensorSettings,
    "board": BoardSettings,
}
_TOKEN = re.compile(
    r"""#.*|'[^'\n]*'|"(?:[^"\\\n]|\\.)*"|"[^"\n]*\\"|[\u201c\u201e][^"\u201c-\u201e\n]*[\u201c\u201d]"""
    r"|\b(?:True|TRUE|False|FALSE)\b|[\xa0\u3000]|^```.*",
    re.MULTILINE,
)
_MEANT_ESCAPE = re.compile(r'\\(?:\\|"(?!$)|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_HEADING = re.compile(r"\s*\[+\s*([^\[\]=,]+?)\s*\]+\s*(?:#.*)?$")
_ASSIGNMENT = re.compile(r"""\s*([\w."' -]+?)\s*=""")
_WORDING = {
    "Input should be a valid number, unable to parse string as a number": "must be a number, without a unit",
    "Input should be a valid integer, unable to parse string as an integer": "must be a whole number",
    "Input should be a valid integer, got a number with a fractional part": "must be a whole number",
    "Input should be a valid string": "must be text in quotes",
    "Input should be a valid dictionary": "must be a section with a heading in single brackets",
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "Input should be a valid ": "must be a ",
    "Input should be": "must be",
    "Value error, ": "",
    "'": '"',
}


def _mend(token: re.Match[str]) -> str:
    """Makes TOML of what Windows paths, word processors and Python habits leave."""
    text = token[0]
    if text[0] in "\u201c\u201e":
        text = f'"{text[1:-1]}"'
    if text[0] == '"':
        # TOML would read "data\\nodes.csv" with a line feed in it. No key wants one.
        return text.replace("\\", "\\\\") if "\\" in _MEANT_ESCAPE.sub("", text) else text
    if text[0] in "#'":
        return text
    return text.lower() if text.isalpha() else " "


def _syntax_remedy(line: str, reason: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if "overwrite" in reason or "twice" in reason:
        return "It is given twice; keep one."
    if key.startswith("["):
        return "Write a heading alone on its line, like [network]."
    if not equals:
        return "Write key = value, or begin a comment with #."
    if not value or value.lower() in ("none", "null"):
        return "Give it a value, or remove the line."
    if re.fullmatch(r"-?\d*[,.]\d*", value):
        whole, fraction = re.split("[,.]", value)
        return f"Write {key} = {whole if whole.strip('-') else whole + '0'}.{fraction or 0}"
    if re.fullmatch(r"[\d.]+\s*%", value):
        return f"Write a fraction, like {key} = 0.3 for 30%."
    if number := re.fullmatch(r"(-?[\d.]+)\s*[a-zA-Z°]{1,7}", value):
        return f"Write the number alone, in the key's own unit, like {key} = {number[1]}"
    if value.count('"') % 2 or value.count("[") != value.count("]"):
        return "Close the quotation mark or bracket."
    if value.startswith("[") or "," in value:
        return f'Write a list in brackets, with text and ids like 007 in quotes: {key} = [5, "007"]'
    if value[0] not in "\"'{":
        return f'Put text in quotes: {key} = "{value}"'
    return "Mend the line."


def _text_of(path: Path, account: Account) -> str:
    limits.check_file(path, account.name, limits.PROJECT_FILE_BYTES)
    file = TextFile(path, account)
    account.note(f"{file.description} text")
    text = ""
    for line in file.lines():
        text += line
        limits.check_bytes(account.name, len(text), limits.PROJECT_FILE_BYTES, unpacked=True)
    return text


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_TOKEN.sub(_mend, text))
    except RecursionError:
        raise FieldmeshError(f"{name}: its brackets are nested too deeply. Flatten them.") from None
    except ValueError as error:
        lines = text.rstrip().split("\n")
        reason = str(error).partition(" (at ")[0]
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        # A list left open is noticed only where the next key begins.
        if lines[number - 1].count("[") == lines[number - 1].count("]"):
            above = [line.partition("#")[0] for line in lines[:number]]
            if sum(line.count("[") - line.count("]") for line in above) > 0:
                number = max(n for n, line in enumerate(above, 1) if line.count("[") > line.count("]"))
        line = lines[number - 1]
        raise FieldmeshError(
            f"{name}, line {number}: cannot read `{quoted(line)[1:-1]}` ({reason.lower()}). "
            + _syntax_remedy(line[:200], reason)
        ) from None


class TomlFile:
    """Any other TOML file that users write, read as leniently as the project file."""

    def __init__(self, path: Path) -> None:
        text = _text_of(path, Account(str(path)))
        self.path, self.raw, self._lines = path, _parse(text, str(path)), _key_lines(text)

    def place(self, key: str) -> str:
        """The file, and the line of a dotted key. The second [[fault]] is "fault.2"."""
        return _place(str(self.path), self._lines, key)


class ProjectFile:
    """The parsed file with its overrides, and the line of each key."""

    def __init__(self, path: Path, name: str, overrides: Mapping[str, object]) -> None:
        self.name = name
        self.account = Account(name)
        text = _text_of(path, self.account)
        if not re.search(r"(?m)^[^\S\n]*[^#\s]", text):
            raise FieldmeshError(f"{name}: is empty. `fieldmesh init` writes a project to start from.")
        self.raw = _parse(text, name)
        self._lines = _key_lines(text)
        self._overridden = set(overrides)
        for key, value in overrides.items():
            self._override(key, value)

    def _override(self, key: str, value: object) -> None:
        *sections, name = key.split(".")
        table = self.raw
        for section in sections:
            table = table.setdefault(section, {})
            if not isinstance(table, dict):
                raise self.problem(key, f"{section} is not a section. Use a key like network.loss.")
        if value is None:
            table.pop(name, None)
        else:
            table[name] = str(value) if isinstance(value, Path) else value

    def problem(self, key: str, text: str) -> FieldmeshError:
        if any(
            f"{given}.".startswith(f"{key}.") and key not in self._lines for given in self._overridden
        ) or (key in self._overridden):
            return FieldmeshError(f"{self.name}, override of {key}: {text}")
        return FieldmeshError(f"{_place(self.name, self._lines, key)}: {key}: {text}")

    def drop_faults(self, model: type[BaseModel]) -> None:
        """Removes the keys that are at fault, so that the rest can be checked."""
        try:
            model.model_validate(self.raw)
        except ValidationError as error:
            for fault in error.errors():
                section, *rest = map(str, fault["loc"])
                if rest and isinstance(self.raw.get(section), dict):
                    self.raw[section].pop(rest[0], None)
                else:
                    self.raw.pop(section, None)

    def validate(self, model: type[Model], raw: Mapping[str, Any], prefix: tuple[str, ...] = ()) -> Model:
        try:
            return model.model_validate(raw)
        except ValidationError as error:
            texts: dict[str, list[str]] = {}
            for fault in error.errors():
                path = _written_path(raw, fault["loc"], fault["type"] == "missing")
                key = ".".join([*prefix, *path])
                owner = _SECTIONS.get(path[0], model) if len(path) > 1 and not prefix else model
                texts.setdefault(key, []).append(_describe(dict(fault), key, owner))
            raise_all([str(self.problem(key, _either(found))) for key, found in texts.items()])
            raise


def _written_path(raw: Any, location: tuple[int | str, ...], missing: bool) -> list[str]:
    """The keys in a fault's location, without list positions and the names of a union's members."""
    path = []
    for part in location:
        if isinstance(raw, Mapping) and (part in raw or missing):
            path.append(str(part))
            raw = raw.get(part)
    return path


def _either(texts: list[str]) -> str:
    """One sentence for a value that fits none of the types its key allows."""
    distinct = list(dict.fromkeys(texts))
    return " Or: ".join(distinct[:3])


def _describe(fault: dict[str, Any], key: str, owner: type[BaseModel]) -> str:
    name = key.rpartition(".")[2]
    if fault["type"] == "missing":
        return "is needed. Add it."
    if fault["type"] == "extra_forbidden":
        keys = [field.alias or known for known, field in owner.model_fields.items()]
        homes = [section for section, model in _SECTIONS.items() if name in model.model_fields]
        homes += ["task"] if name == "kind" else []
        hint = f" It belongs under [{homes[0]}]." if homes else suggestion(name, keys)
        what = "section" if "." not in key and isinstance(fault["input"], dict) else "key"
        return f"unknown {what}.{hint or ' The choices here are ' + (', '.join(keys) or 'none') + '.'}"
    if key == "version":
        return "this project file is of a later format. Upgrade Fieldmesh."
    text, value = str(fault["msg"]), fault["input"]
    if fault["type"] == "value_error":
        return text.removeprefix("Value error, ").rstrip(".") + "." * (not text.endswith("?"))
    for theirs, ours in _WORDING.items():
        text = text.replace(theirs, ours)
    text = text.partition(" or instance of")[0]
    if isinstance(value, str):
        choices = re.findall(r'"([^"]+)"', text) if fault["type"] == "literal_error" else []
        return f"{text}, not {quoted(value)}.{suggestion(unicodedata.normalize('NFKC', value), choices)}"
    percent = text.endswith((" than 1", " most 1")) and isinstance(value, int | float) and 1 < value < 100
    hint = f" For {value:g}%, write {value / 100:g}." if percent else ""
    return f"{text}, not {str(value)[:60]}.{hint}"


def _place(name: str, lines: Mapping[str, int], key: str) -> str:
    """A file's name, with the line of the key or else of the nearest section around it."""
    parts = key.split(".")
    enclosing = (".".join(parts[:count]) for count in range(len(parts), 0, -1))
    return next((f"{name}, line {lines[each]}" for each in enclosing if each in lines), name)


def _key_lines(text: str) -> dict[str, int]:
    lines: dict[str, int] = {}
    section = ""
    repeats: Counter[str] = Counter()
    for number, line in enumerate(text.split("\n"), 1):
        if heading := _HEADING.match(line.strip()[:300]):
            section = re.sub(r"[\"' ]", "", heading[1]) + "."
            lines.setdefault(section[:-1], number)
            if line.lstrip().startswith("[["):
                repeats[section] += 1
                section += f"{repeats[section]}."
                lines[section[:-1]] = number
        elif assignment := _ASSIGNMENT.match(line.strip()[:300]):
            lines.setdefault(section + re.sub(r"[\"']", "", assignment[1]), number)
    return lines
