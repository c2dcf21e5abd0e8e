"""The manual's examples run, and what it names exists. The fence of a block says what is done with it.

sh       Each line is run, unless it is in NOT_RUN. Serial ports become those of virtual boards.
python   Is run; or, if its first line is a comment that names a file, saved as that for a later command.
toml     Is read as a project file, a board profile or a fault schedule.
csv      Is read as a node table or a link table.
text     Is only shown. Commands in it, as in inline code, are checked against the real ones.
"""

import pkgutil
import re
import runpy
import shutil
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import unquote

import pytest
import typer.main

from fieldmesh.contract.lookup import kinds, task_named
from fieldmesh.fleet import link
from fieldmesh.project.settings import BoardSettings, NetworkSettings, PowerSettings, SensorSettings
from fieldmesh_cli.main import app
from fieldmesh_hil.virtual import VirtualBoards
from support.pages import PAGES, ROOT
from support.reader import REAL_PORT, Reader

# By how they begin.
NOT_RUN = {
    "pip install": "needs the network",
    "git clone": "needs the network",
    "make ": "builds an environment, and runs this suite",
    "python -m benchmarks.": "takes minutes",
    "fieldmesh flash ESP32": "needs a downloaded image",
    "fieldmesh selftest": "judges the board's timing, which on a virtual board is that of a busy computer",
    "fieldmesh status": "exits with 1 if a busy computer has cost a board a frame; its own tests run it",
    "pytest examples/fan": "is run by the tests of apps",
    "pytest examples/chargers": "is run by the tests of apps",
    "pytest examples/two-boards": "is run by the tests of its fixture",
    "pytest examples/own-task --mesh=virtual": "is slow, and the plugin's tests run that example there",
}
# These run until Ctrl-C. The page goes on once they have printed this.
ENDLESS = {
    "fieldmesh serve": "Running until Ctrl-C",
    "fieldmesh virtual": "Running until Ctrl-C",
    "mpremote connect $(tail -1 ports.txt) run hello.py": "b'hello'",
}


def keep_a_row_for_each_board():
    nodes = Path("hall/nodes.csv")
    nodes.write_text("".join(nodes.read_text().splitlines(keepends=True)[:4]))


def set_the_front_end():
    file = Path("cells/fieldmesh.toml")
    file.write_text(file.read_text().replace("[task]\n", '[task]\nfront_end = "front_end.py"\n'))


# What the prose asks of its reader before a command.
BY_HAND = {
    ("docs/real-boards.md", "fieldmesh design hall"): keep_a_row_for_each_board,
    ("docs/tasks/precoding.md", "fieldmesh emulate cells --out front.run"): set_the_front_end,
}

COMMANDS = typer.main.get_command(app).commands
OPTIONS = {
    name: {"--help", *(option for parameter in command.params for option in parameter.opts)}
    for name, command in COMMANDS.items()
}
each_page = pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)


def entry(table, command):
    return next((value for start, value in table.items() if command.startswith(start)), None)


@pytest.mark.parametrize("page", [pytest.param(page, id=name) for name, page in PAGES.items() if page.blocks])
def test_the_examples_run(page, tmp_path, monkeypatch, program):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns(".*", "*.key", "__*"))
    commands = [command for command in page.shell_commands if not entry(NOT_RUN, command)]
    names = sorted(set(REAL_PORT.findall(" ".join(commands))))
    if names or "virtual" in page.name:
        program("micropython")
    for command in commands:
        program(command.split()[0])
    by_hand = {start: action for (name, start), action in BY_HAND.items() if name == page.name}

    with ExitStack() as stack:
        ports = stack.enter_context(VirtualBoards(len(names))).ports if names else []
        plugged_in = [link.UsbPort(port, 0x303A, 0x1001, "virtual board") for port in ports]
        monkeypatch.setattr(link, "usb_ports", lambda: plugged_in)
        reader = Reader(dict(zip(names, ports, strict=True)), stack)
        for block in page.blocks:
            print(block.place)
            assert block.language in ("sh", "python", "toml", "csv", "text"), f"{block.place}: fence it"
            if block.language == "sh":
                for command in filter(commands.__contains__, block.commands):
                    print("$", command)
                    if action := entry(by_hand, command):
                        action()
                    reader.type(command, until=entry(ENDLESS, command))
            elif block.language != "text":
                getattr(reader, block.language)(block)


@each_page
def test_commands_and_options_exist(page):
    plugin = (ROOT / "hil/fieldmesh_hil/plugin/__init__.py").read_text()
    of_any = {"--version", *re.findall(r'"(--mesh[\w-]*)"', plugin), *set().union(*OPTIONS.values())}
    for benchmark in ("slots.py", "campaign/__main__.py"):
        of_any |= set(re.findall(r'"(--[\w-]+)"', (ROOT / "benchmarks" / benchmark).read_text()))
    for code in page.code:
        words = code.removeprefix(".venv/bin/").split() or [""]
        if words[0] == "fieldmesh" and words[1:] and words[1] not in ("--help", "--version", "COMMAND"):
            words = words[1:]
            assert words[0] in COMMANDS, code
        if words[0] in (*COMMANDS, "pytest") or words[0].startswith("--"):
            options = {word.partition("=")[0] for word in words if word.startswith("--")}
            assert options <= OPTIONS.get(words[0], of_any), code


@each_page
def test_targets_files_and_python_names_exist(page):
    targets = re.findall(r"(?m)^([a-z]+):(?!=)", (ROOT / "Makefile").read_text())
    for code in page.code:
        if target := re.match(r"make ([a-z]+)\b", code):
            assert target[1] in targets, code
        for path in re.findall(
            r"(?<![\w/])(?:benchmarks|examples|tests|firmware|host|hil|fuzz|tools)/[\w./-]+", code
        ):
            placeholder = re.search(r"[A-Z]{2}|/findings", path)
            assert placeholder or (ROOT / path).exists(), code
        for module in re.findall(r"python -m (benchmarks[\w.]+)", code):
            files = [ROOT / (module.replace(".", "/") + end) for end in (".py", "/__main__.py")]
            assert module.endswith("NAME") or any(file.exists() for file in files), code
        if re.fullmatch(r"fieldmesh(_\w+)?(\.\w+)+", code) and not code.endswith(".toml"):
            pkgutil.resolve_name(code)


@each_page
def test_links_resolve(page):
    for target in page.links:
        if not re.match(r"[a-z]+:", target):
            file, _, anchor = unquote(target).partition("#")
            path = (page.path.parent / file).resolve() if file else page.path
            assert path.exists(), target
            assert not anchor or anchor in PAGES[path.relative_to(ROOT).as_posix()].anchors, target


def test_the_readme_leads_to_every_page():
    assert {*PAGES} - {target.partition("#")[0] for target in PAGES["README.md"].links} <= {"README.md"}


def test_the_command_reference_is_that_of_the_code():
    tool = runpy.run_path(str(ROOT / "tools/command_reference.py"))
    assert tool["PAGE"].read_text(encoding="utf-8") == tool["reference"](), "run `make docs`"
    written = {word for code in PAGES["docs/commands.md"].code for word in code.split()}
    assert {word for words in OPTIONS.values() for word in words if word.startswith("--")} <= written


def test_the_serial_protocol_lists_every_command_that_a_node_answers():
    source = (ROOT / "firmware/fieldmesh_node/board/commands.py").read_text()
    answered = re.findall(r"\w+", re.search(r"(?ms)^TABLE.*?= \((.*?)\)", source)[1])
    assert set(answered) == PAGES["docs/real-boards.md"].first_column("Command")


def test_the_project_file_has_the_keys_that_its_page_lists():
    keys = {
        key
        for section in (NetworkSettings, SensorSettings, BoardSettings, PowerSettings)
        for key in section.model_fields
    }
    assert PAGES["docs/project-file.md"].keys == keys


@pytest.mark.parametrize("kind", kinds())
def test_a_task_has_the_keys_that_its_page_lists(kind):
    fields = task_named(kind).Settings.model_fields
    assert PAGES[f"docs/tasks/{kind}.md"].keys == {field.alias or name for name, field in fields.items()}
