"""Describes what a user can reach, as plain data, and says where one description breaks another.

Everything is reached as a user reaches it, so that the code behind a name is free to move.
"""

import ast
import enum
import inspect
import json
import pkgutil
import textwrap
from pathlib import Path

import typer.main
from typer.testing import CliRunner

from fieldmesh.project import load_project
from fieldmesh.provision import design_for, make_design, node_config
from fieldmesh_cli.main import app

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = ROOT / "examples/testing"
STORED = ROOT / "tests/stored"

REQUIRED, COMPUTED = "<required>", "<computed>"
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def _is_plain(value):
    plain = value is None or type(value) in (bool, int, float, str)
    return plain or (type(value) in (tuple, list) and all(map(_is_plain, value)))


def _parameters(function):
    """Each as [name, kind, default]."""

    def default(parameter):
        if parameter.default is parameter.empty and not parameter.kind.name.startswith("VAR_"):
            return REQUIRED
        return repr(parameter.default) if _is_plain(parameter.default) else COMPUTED

    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each)] for each in found if each.name != "self"]


def _is_ours(cls):
    return cls.__module__.startswith("fieldmesh")


def _members(cls):
    """The public ones of a class: methods, properties, fields, and what its methods assign to `self`."""
    names = set()
    for base in filter(_is_ours, cls.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base)}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    protocols = {"__call__", "__enter__", "__exit__", "__len__", "__iter__", "__getitem__"}
    found = {}
    for name in sorted(name for name in names if name in protocols or not name.startswith("_")):
        member = inspect.getattr_static(cls, name, None)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        # Python itself calls the protocols, so the names of their parameters are nobody's concern.
        named = is_method and (name == "__call__" or name not in protocols)
        found[name] = {"parameters": _parameters(getattr(cls, name))} if named else {}
    return found


def describe(thing):
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        caught_as = [base.__name__ for base in thing.__mro__[1:-2]]
        return {"bases": caught_as, "members": _members(thing)}
    if inspect.isclass(thing):
        return {"parameters": _parameters(thing), "members": _members(thing)}
    if callable(thing):
        return {"parameters": _parameters(thing)}
    return {"choices": list(thing)} if isinstance(thing, tuple | list | dict) else {"value": thing}


def python_names(names):
    """Those of the dotted names that exist."""
    found = {}
    for name in names:
        module, _, attribute = name.rpartition(".")
        try:
            found[name] = describe(getattr(pkgutil.resolve_name(module), attribute))
        except (ImportError, AttributeError):
            continue
        # What `import *` gave must stay in it.
        if attribute in getattr(pkgutil.resolve_name(module), "__all__", ()):
            found[name]["starred"] = True
    return found


def handed_objects(mesh, folder):
    """What a user's code is handed and never imports. `folder` is a copy of EXAMPLE."""
    network = mesh(folder, seed=1)
    outcome = network.run()
    project = load_project(folder)
    design = design_for(project)
    config = pkgutil.resolve_name("fieldmesh_node.config").decode(
        node_config(design, pkgutil.resolve_name("fieldmesh.tasks.field.Task")(), 0)
    )
    things = {
        "mesh": mesh,
        "mesh()": network,
        "mesh().run()": outcome,
        "design.network": design.network,
        "config": config,
    }
    found = {name: {"members": _members(type(thing))} for name, thing in things.items()}
    return found | {"mesh().run().counters": {"choices": sorted(outcome.counters)}}


def plugin_options(config):
    actions = config._parser.optparser._actions
    if not any("--mesh" in action.option_strings for action in actions):  # older pytest builds it on demand
        actions = config._parser._getparser()._actions
    return {
        flag: {"choices": list(action.choices or ()), "value": action.default}
        for action in actions
        for flag in action.option_strings
        if flag.startswith("--mesh")
    }


def commands():
    """Each command's arguments, as parameters by place, and its flags, as parameters by name."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[name] = {"parameters": [], "members": {}}
        for each in command.params:
            value = each.default.value if isinstance(each.default, enum.Enum) else each.default
            default = REQUIRED if each.required else repr(value) if _is_plain(value) else COMPUTED
            if each.param_type_name == "argument":
                found[name]["parameters"].append([each.metavar or each.name, "POSITIONAL_ONLY", default])
                continue
            for flag in (*each.opts, *each.secondary_opts):
                found[name]["parameters"].append([flag, "KEYWORD_ONLY", default])
                found[name]["members"][flag] = {"value": "switch" if each.is_flag else "takes a value"}
                if each.multiple:
                    found[name]["members"][flag]["repeats"] = True
    return found


def report_keys(sample, scratch):
    """The dotted keys of `report --json` for a stored run, apart from those that are a node's id."""
    folder, figures = STORED / sample, scratch / "figures.json"
    words = ["report", folder / "stored.run", "--out", scratch / "report.html", "--json", figures]
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    ids = load_project(folder).nodes.ids
    keys = []
    for key, value in json.loads(figures.read_text()).items():
        inner = value if isinstance(value, dict) and key != "reasons" else ()
        keys += [key, *(f"{key}.{name}" for name in inner if name not in ids)]
    return {"choices": keys}


def _changed_parameters(then, now):
    kinds = {kind for _, kind, _ in now}
    placed = [each for each in now if each[1] in BY_PLACE]
    named = {each[0]: each for each in now if each[1] in BY_NAME}
    kept = []
    for place, (name, kind, default) in enumerate(sorted(then, key=lambda each: each[1] not in BY_PLACE)):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"no longer takes any number of {name}"
            continue
        heir = named.get(name) if kind in BY_NAME else placed[place] if place < len(placed) else None
        kept.append(heir)
        elsewhere = [each[0] for at, each in enumerate(placed) if at != place]
        if heir is None:
            yield f"has lost {name}"
        elif kind in BY_PLACE and (placed[place : place + 1] != [heir] or name in elsewhere):
            yield f"no longer takes {name} in place {place + 1}"
        elif default != REQUIRED and heir[2] == REQUIRED:
            yield f"now requires {name}"
        elif default not in (REQUIRED, COMPUTED, heir[2]):
            yield f"has the default {heir[2]} for {name}, in place of {default}"
    yield from (f"now requires {each[0]}" for each in now if each[2] == REQUIRED and each not in kept)


def breaks(then, now, prefix=""):
    """A sentence for each way in which code written for the descriptions `then` would fail with `now`."""
    found = []
    for name, old in then.items():
        new, title = now.get(name), prefix + name
        if new is None:
            found.append(f"{title} is gone")
            continue
        if "parameters" in old and "parameters" not in new:
            found.append(f"{title} can no longer be called")
        elif "parameters" in old:
            found += [f"{title} {text}" for text in _changed_parameters(old["parameters"], new["parameters"])]
        elif not old and "parameters" in new:
            found.append(f"{title} has become a method")
        for key in ("value", "starred", "repeats"):
            if key in old and new.get(key) != old[key]:
                found.append(f"{title}: {key} was {old[key]!r}, and is {new.get(key)!r}")
        for key in ("choices", "bases"):
            found += [f"{title} has lost {each}" for each in old.get(key, ()) if each not in new.get(key, ())]
        found += breaks(old.get("members", {}), new.get("members", {}), f"{title}.")
    return found


# The keys of files are held by example: each of these raises if Fieldmesh refuses what it is given.


def project_setting(folder, section, keys):
    """The settings that these keys give. A section of "task" needs `kind` among them."""
    folder.mkdir(exist_ok=True)
    (folder / "fieldmesh.toml").write_text('version = 1\n[task]\nkind = "average"\n')
    project = load_project(folder, {f"{section}.{key}": value for key, value in keys.items()})
    if section != "task":
        return getattr(project.settings, section)
    return project.task_settings(pkgutil.resolve_name(f"fieldmesh.tasks.{keys['kind']}.Task").Settings)


def design_with_profile(folder, name, text=None):
    (folder / "boards").mkdir(parents=True, exist_ok=True)
    if text:
        (folder / "boards" / f"{name}.toml").write_text(text)
    (folder / "nodes.csv").write_text("id\na\n")
    (folder / "fieldmesh.toml").write_text(
        f'[network]\nnodes = "nodes.csv"\n[sensor]\ndriver = "sht3x"\n[board]\nprofile = "{name}"\n'
        '[task]\nkind = "field"\nmethod = "gather"\nrounds = 4\n'
    )
    return make_design(load_project(folder))


def schedule_fault(network, folder, keys):
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    (folder / "one.toml").write_text("\n".join(["version = 1", "[[fault]]", *lines]))
    return network.schedule(folder / "one.toml")
