"""Where a project's channels, limits and symbols come from: the user's files, or a generator."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fieldmesh.arrays import Complexes
from fieldmesh.design import checks
from fieldmesh.design.precoding import Layout, hexagonal_layout
from fieldmesh.errors import ArgumentError
from fieldmesh.project import Project
from fieldmesh.tables.arrays import read_arrays
from fieldmesh.tasks.precoding.settings import Settings

_LIMITS = ("power", "leakage_limit", "noise", "alpha", "fronthaul")
_LAYOUT_KEYS = ("users_per_site", "transmit_antennas", "receive_antennas")
_PAPERS_LIMITS = {"power": 1.0, "leakage_limit": 1e-4, "noise": 10**-3.3}
_GENERATED_BLOCKS = 8
# The solvers hold about this many numbers for each link; the count must stay within a few GB.
_MOST_NUMBERS = 1e8


@dataclass
class Scene:
    """The arguments of `precoders` that describe the radio scene, for the nodes in use."""

    channels: Complexes
    limits: dict[str, Any]
    layout: Layout | None = None
    from_file: list[str] = field(default_factory=list)  # the limits that the channels' file gave
    warnings: list[str] = field(default_factory=list)


def read_scene(project: Project, settings: Settings) -> Scene:
    """Transmitter q is row q of the node table. The rows of excluded nodes are dropped."""
    listed = project.nodes.listed
    if settings.channels:
        scene = _from_file(project, settings, settings.channels)
        count, users, _, antennas = scene.channels.shape
        _check_size(project, settings, count, users, antennas)
    else:
        counts = [getattr(settings, key) for key in _LAYOUT_KEYS]
        _check_size(project, settings, len(listed), len(listed) * counts[0], counts[1])
        layout = hexagonal_layout(len(listed), *counts, seed=settings.seed)
        scene = Scene(layout.channels, dict(_PAPERS_LIMITS), layout)
    given = {key: getattr(settings, key) for key in _LIMITS if getattr(settings, key) is not None}
    scene.limits |= given
    scene.from_file = [key for key in scene.from_file if key not in given]
    for key in ("power", "leakage_limit"):
        if key not in scene.limits:
            raise project.problem(f"task.{key}", f"is needed. Give it here, or in {settings.channels}.")

    kept = np.isin(listed, project.nodes.ids)
    if len(scene.channels) == len(listed):
        scene.channels = scene.channels[kept]
    for key in ("power", "fronthaul"):
        if np.size(scene.limits.get(key, ())) == len(listed):
            scene.limits[key] = np.ravel(scene.limits[key])[kept]
    if scene.layout:
        scene.layout = Layout(scene.channels, scene.layout.sites[kept], scene.layout.users)
    return scene


def _check_size(project: Project, settings: Settings, count: int, users: int, antennas: int) -> None:
    per_link = (users + antennas**2) ** 2 if settings.alpha else users * (users + 4 * antennas**2)
    if count * users * per_link > _MOST_NUMBERS:
        raise project.problem(
            "task.channels" if settings.channels else "task.users_per_site",
            f"{count} transmitters with {antennas} antennas and {users} users are too many for one design. "
            "Split the network into clusters of up to about 30 transmitters and 100 users.",
        )


def _from_file(project: Project, settings: Settings, name: str) -> Scene:
    path = project.resolve(name)
    arrays = read_arrays(path)
    axes, warnings = settings.axes, []
    variable = _choose(
        project, "task.variable", name, arrays, settings.variable, ("channels", "H"), len(axes)
    )
    stored = arrays[variable]
    if path.suffix.lower() == ".mat" and stored.ndim < len(axes):  # MATLAB drops last axes of length 1
        stored = stored.reshape(stored.shape + (1,) * (len(axes) - stored.ndim))
        if "axes" not in settings.model_fields_set:
            warnings.append(
                f"{name}: {variable} has {arrays[variable].ndim} axes and is read as having one transmit "
                'antenna. If it is the users who have one antenna, set axes = "QIT" under [task].'
            )
    if stored.ndim != len(axes):
        raise project.problem(
            "task.axes",
            f'{variable} in {name} has the shape {stored.shape}, which does not fit axes = "{axes}". '
            "Name its axes in order: Q transmitters, I users, R receive antennas, T transmit antennas.",
        )
    try:
        channels = checks.complex_array(variable, stored, list(axes))
    except ArgumentError as error:
        raise project.problem("task.channels", f"in {name}, {error} Mend the file.") from None
    axes += "".join(letter for letter in "RT" if letter not in axes)
    channels = channels.reshape(channels.shape + (1,) * (4 - channels.ndim))
    channels = channels.transpose([axes.index(letter) for letter in "QIRT"])
    if len(channels) not in (len(project.nodes), len(project.nodes.listed)):
        raise project.problem(
            "task.channels",
            f"{variable} in {name} has the shape {stored.shape}, so {len(channels)} transmitters, but "
            f"there are {len(project.nodes.listed)} nodes. List one node for each transmitter, or set axes.",
        )
    unused = [key for key in _LAYOUT_KEYS if key in settings.model_fields_set]
    if unused:
        warnings.append(f"The channels come from {name}, so there is no use for {', '.join(unused)}.")
    limits = {key: arrays[key] for key in _LIMITS if key in arrays}
    return Scene(channels, limits, None, list(limits), warnings)


def _choose(
    project: Project,
    key: str,
    file: str,
    arrays: dict[str, NDArray[Any]],
    named: str | None,
    usual: tuple[str, ...],
    axes: int,
) -> str:
    """The array that the user named, or one with a usual name, or the only one that can be meant."""
    wanted = (named,) if named else usual
    found = [name for name in wanted if name in arrays]
    if not found and not named:
        fitting = list(arrays) if len(arrays) == 1 else [n for n, a in arrays.items() if a.ndim == axes]
        found = fitting if len(fitting) == 1 else []
    if not found:
        held = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:8])
        remedy = "Set variable to one of those." if key == "task.variable" else "Rename the one to use."
        raise project.problem(key, f"{file} has no array named {' or '.join(wanted)}, but {held}. {remedy}")
    return found[0]


def read_symbols(project: Project, settings: Settings, users: int) -> Complexes:
    """(instants, users, streams), with unit power on each stream unless the user's file has otherwise."""
    if not settings.symbols:
        shape = (_GENERATED_BLOCKS * settings.block, users, settings.streams)
        quadrants = np.random.default_rng(settings.seed).integers(4, size=shape)
        return np.exp(0.5j * np.pi * (quadrants + 0.5))
    name = settings.symbols
    arrays = read_arrays(project.resolve(name))
    variable = _choose(project, "task.symbols", name, arrays, None, ("symbols",), 3)
    stored = arrays[variable]
    try:
        shaped = stored[..., None] if stored.ndim == 2 and settings.streams == 1 else stored
        symbols = checks.complex_array(variable, shaped, ("instants", users, settings.streams))
    except ArgumentError as error:
        raise project.problem(
            "task.symbols", f"in {name}, {error} Its axes are instants, users and streams."
        ) from None
    if np.abs(symbols).max() > 1e12:
        raise project.problem("task.symbols", f"{name} holds huge values. Scale each stream to unit power.")
    return symbols
