"""Reads the mixtures, and the true sources where there are any, from WAV files or tables."""

from dataclasses import dataclass, replace

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.separation.scores import explain
from fieldmesh.project import Project
from fieldmesh.project.nodes import UNKNOWN
from fieldmesh.tables import headers
from fieldmesh.tables.wav import read_wav
from fieldmesh.tasks.separation.settings import Settings
from fieldmesh.wording import counted

FEWEST_SAMPLES = 200
_MOST_VALUES = 30_000_000  # the mixtures are stored in the design and in every run
_SECONDS = ("t", "time", "seconds", "elapsed")
_PER_SECOND = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1e3, "us": 1e6}


@dataclass(frozen=True, eq=False)
class Recording:
    mixtures: Floats  # (nodes, time); NaN in a gap, and all through for a node with no signal
    rate_hz: float | None
    sources: Floats | None = None  # (sources, time)
    mixing: Floats | None = None  # (nodes, sources), for sources of unit variance
    noise: Floats | None = None  # (nodes, nodes): covariance of what the sources do not explain


@dataclass(frozen=True, eq=False)
class _Tracks:
    values: Floats  # (tracks, time)
    rate_hz: float | None
    titles: list[str]  # of a table's columns


def usable(mixtures: Floats) -> Floats:
    """The instants at which every node that has a signal at all has a sample."""
    known = np.isfinite(mixtures)
    return mixtures[:, known[known.any(axis=1)].all(axis=0)]


def centred(mixtures: Floats) -> Floats:
    """With zero for a node that has no signal. Gaps stay NaN."""
    mixtures = np.where(np.isfinite(mixtures).any(axis=1, keepdims=True), mixtures, 0).astype(float)
    mixtures = mixtures - usable(mixtures)[:, :1]  # so that a constant row becomes exactly zero
    return np.asarray(mixtures - usable(mixtures).mean(axis=1, keepdims=True))


def _table(project: Project, name: str) -> _Tracks:
    """A row per instant and a column per track, beside any that only tell the time."""
    table = project.signal_table(name)
    labels = {table.find(role) for role in (headers.TIME, headers.COUNTER, headers.DATE, ("t",))}
    labels |= {column for column in range(len(table.columns)) if table.kind(column) == "time"}
    if any(table.columns) and not table.columns[0]:
        labels.add(0)  # an index, as pandas writes it
    columns = [column for column in range(len(table.columns)) if column not in labels]
    rate, clock = None, table.find(_SECONDS)
    if clock is not None and table.kind(clock) == "number" and table.unit(clock) in _PER_SECOND:
        times = table.numbers(clock)
        if times[-1] > times[0]:
            rate = float(f"{(len(times) - 1) * _PER_SECOND[table.unit(clock)] / (times[-1] - times[0]):.5g}")
    missing = project.settings.sensor.missing
    values = np.array([table.numbers(column, missing=missing) for column in columns])
    return _Tracks(values.reshape(len(columns), len(table)), rate, [table.columns[c] for c in columns])


def _tracks(project: Project, key: str, names: list[str], warnings: list[str]) -> _Tracks:
    parts = []
    for name in names:
        path = project.resolve(name)
        if path.suffix.lower() in (".wav", ".wave", ".mp3", ".flac", ".ogg", ".m4a", ".aiff"):
            rate, samples = read_wav(path)
            parts.append(_Tracks(samples.T, rate, [""] * samples.shape[1]))
        else:
            parts.append(_table(project, name))
    rates = {part.rate_hz: name for name, part in zip(names, parts, strict=True) if part.rate_hz}
    if len(rates) > 1:
        found = " and ".join(f"{name} has {rate:g} Hz" for rate, name in rates.items())
        raise project.problem(f"task.{key}", f"{found}. Resample them to one rate.")
    lengths = [part.values.shape[1] for part in parts]
    if min(lengths) < max(lengths):
        warnings.append(
            f"The files of {key} differ in length, so all were cut to the {min(lengths):,} samples of "
            f"{names[int(np.argmin(lengths))]}. They must start at the same instant."
        )
    values = np.concatenate([part.values[:, : min(lengths)] for part in parts])
    return _Tracks(values, next(iter(rates), None), [title for part in parts for title in part.titles])


def _by_node(project: Project, key: str, rows: Floats, what: str) -> Floats:
    """Rows in the order of the node table, with or without those of excluded nodes."""
    nodes = project.nodes
    if len(rows) == len(nodes):
        return rows
    if len(rows) == len(nodes.listed):
        return rows[nodes.match(nodes.listed) >= 0]
    raise project.problem(
        f"task.{key}",
        f"gives {counted(len(rows), what)} for {counted(len(nodes), 'node')}. Give one for each node, in the "
        "order of the node table.",
    )


def _mixtures(project: Project, settings: Settings, warnings: list[str]) -> Recording:
    nodes, names = project.nodes, settings.mixtures
    if not names:
        assert project.readings is not None
        return Recording(project.readings.values.T, None)
    if len(names) == 1 and "{id}" in names[0]:
        names = [names[0].replace("{id}", name) for name in nodes.ids]
    tracks = _tracks(project, "mixtures", names, warnings)
    places = nodes.match(tracks.titles, titles=True)
    if sorted(places[places >= 0]) == list(range(len(nodes))):
        return Recording(tracks.values[places >= 0][np.argsort(places[places >= 0])], tracks.rate_hz)
    if any(places[k] != UNKNOWN and tracks.titles[k] for k in range(len(places))):
        warnings.append("Not every node has a column of its name in the mixtures, so they go in order.")
    return Recording(_by_node(project, "mixtures", tracks.values, "signal"), tracks.rate_hz)


def _mixing(project: Project, given: list[list[float]] | str, sources: int) -> Floats:
    if isinstance(given, str):
        table = project.table(given)
        ids = table.find(headers.NODE)
        matrix = np.array([table.numbers(c) for c in table.content() if c != ids]).T
        if ids is not None and matrix.size:
            places = project.node_indices(table, ids)
            if len(set(places[places >= 0])) < np.count_nonzero(places >= 0):
                raise project.problem("task.mixing", f"{given} lists a node twice. Give each one row.")
            matrix = matrix[places >= 0][np.argsort(places[places >= 0])]
        given = matrix.tolist()
    if not given or any(len(row) != sources or not np.isfinite(row).all() for row in given):
        raise project.problem(
            "task.mixing", f"each row needs {sources} numbers, one for each source of truth. Mend the rows."
        )
    return _by_node(project, "mixing", np.array(given), "row")


def _truth(project: Project, settings: Settings, warnings: list[str]) -> _Tracks:
    tracks = _tracks(project, "truth", settings.truth, warnings)
    if len(tracks.values) < 2:
        raise project.problem("task.truth", "holds fewer than two sources. List a recording of each.")
    for number, source in enumerate(tracks.values, 1):
        if not (np.isfinite(source).all() and np.ptp(source) > 0):
            raise project.problem("task.truth", f"source {number} is silent or has gaps. Mend or remove it.")
    values = tracks.values - tracks.values.mean(axis=1, keepdims=True)
    return replace(tracks, values=values / values.std(axis=1, keepdims=True))


def _check_keys(project: Project, settings: Settings) -> None:
    keys = {"task.mixtures": settings.mixtures, "sensor.replay": project.settings.sensor.replay}
    given = [key for key, value in (keys | {"task.mixing": settings.mixing}).items() if value]
    if not given:
        raise project.problem(
            "task.mixtures",
            'is needed. Name a WAV file or a table with a signal per node, like mixtures = "mixtures.wav".',
        )
    if len(given) > 1:
        raise project.problem(given[1], f"{given[0]} and {given[1]} both say what the nodes hear. Keep one.")
    if settings.mixing and not settings.truth:
        raise project.problem("task.mixing", "there are no sources to mix. List their files under truth.")
    if settings.noise and not settings.mixing:
        raise project.problem("task.noise", "is added only to mixtures that `mixing` makes. Remove it.")


def read(project: Project, settings: Settings, warnings: list[str]) -> Recording:
    _check_keys(project, settings)
    truth = _truth(project, settings, warnings) if settings.truth else None
    if truth and settings.mixing:
        mixing = _mixing(project, settings.mixing, len(truth.values))
        mixtures = mixing @ truth.values
        mixtures += np.random.default_rng(0).normal(0, settings.noise**0.5, mixtures.shape)
        found = Recording(mixtures, truth.rate_hz, truth.values, mixing, settings.noise * np.eye(len(mixing)))
        _check_signals(project, found.mixtures, warnings)
    else:
        found = _mixtures(project, settings, warnings)
        _check_signals(project, found.mixtures, warnings)
        found = _with_truth(project, found, truth, warnings) if truth else found
    return replace(found, rate_hz=settings.rate_hz or found.rate_hz)


def _check_signals(project: Project, mixtures: Floats, warnings: list[str]) -> None:
    if mixtures.size > _MOST_VALUES:
        raise project.problem(
            "task.mixtures", f"hold {mixtures.size:,} samples; the limit is {_MOST_VALUES:,}. Keep a part."
        )
    if (np.abs(mixtures) > 1e15).any():
        raise project.problem("task.mixtures", "hold values beyond 1e15. Scale them down.")
    complete = usable(mixtures).shape[1]
    if complete < FEWEST_SAMPLES:
        raise project.problem(
            "task.mixtures",
            f"have {counted(complete, 'instant')} at which every node has a sample, and separation needs at "
            f"least {FEWEST_SAMPLES}. Record for longer, or exclude the nodes with gaps.",
        )
    if complete < mixtures.shape[1]:
        gaps = counted(mixtures.shape[1] - complete, "instant")
        warnings.append(f"Some node has no sample at {gaps}. The sources have gaps there.")


def _with_truth(project: Project, found: Recording, truth: _Tracks, warnings: list[str]) -> Recording:
    if found.rate_hz and truth.rate_hz and abs(found.rate_hz / truth.rate_hz - 1) > 1e-3:
        raise project.problem(
            "task.truth", f"has {truth.rate_hz:g} Hz, and the mixtures {found.rate_hz:g} Hz. Resample it."
        )
    length = min(found.mixtures.shape[1], truth.values.shape[1])
    both = usable(np.concatenate([centred(found.mixtures)[:, :length], truth.values[:, :length]]))
    if both.shape[1] < FEWEST_SAMPLES:
        raise project.problem("task.truth", "is too short to compare with the mixtures. Mend or remove it.")
    mixtures, sources = np.split(both - both.mean(axis=1, keepdims=True), [len(found.mixtures)])
    mixing, noise = explain(mixtures, sources)
    power = (mixtures**2).mean(axis=1)
    explained = 1 - (noise.diagonal()[power > 0] / power[power > 0]).sum() / max(1, (power > 0).sum())
    if explained < 0.8:
        warnings.append(
            f"Without delays, the true sources explain only {explained:.0%} of the mixtures' power. If the "
            "rest is echoes, delays or clocks that differ, no weights will separate them: this task is for "
            "instantaneous mixtures."
        )
    return Recording(found.mixtures, found.rate_hz or truth.rate_hz, truth.values, mixing, noise)
