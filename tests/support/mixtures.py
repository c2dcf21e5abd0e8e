"""Projects for the separation task, and a score for their results that shares no code with it."""

import itertools
import json

import numpy as np
from scipy.io import wavfile

from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines

MIXING = np.array([[1, 0.5], [0.5, 1], [1, -0.7], [-0.7, 1]])
NOISE = 0.02
RATE_HZ = 16_000


def standard(sources):
    return (sources - sources.mean(axis=1, keepdims=True)) / sources.std(axis=1, keepdims=True)


def speech(folder):
    return standard(np.array([wavfile.read(path)[1] for path in sorted(folder.glob("*.wav"))], float))


def bursts(count=2, length=8000, seed=0):
    """Generated sources, about as peaked as speech."""
    random = np.random.default_rng(seed)
    return standard(random.laplace(size=(count, length)) * random.random((count, length)))


def mixed(sources, mixing=MIXING, noise=NOISE, seed=0):
    return mixing @ sources + np.random.default_rng(seed).normal(
        0, noise**0.5, (len(mixing), sources.shape[1])
    )


def sir_db(demixer, mixing=MIXING):
    """The mean over sources, for the best assignment of outputs, by trying every one."""
    power = (demixer @ mixing) ** 2
    ratio = 10 * np.log10(power / (power.sum(axis=1, keepdims=True) - power))
    sources = range(mixing.shape[1])
    return max(
        ratio[rows, sources].mean() for rows in itertools.permutations(range(len(power)), len(sources))
    )


def write_project(folder, sources=None, mixing=MIXING, noise=NOISE, columns=2, network=(), **task):
    """Nodes a metre apart on a grid, with mixtures.wav and truth.wav. A key set to None is left out."""
    folder.mkdir(parents=True, exist_ok=True)
    sources = bursts(mixing.shape[1]) if sources is None else sources
    wavfile.write(folder / "mixtures.wav", RATE_HZ, mixed(sources, mixing, noise).T.astype(np.float32))
    wavfile.write(folder / "truth.wav", RATE_HZ, sources.T.astype(np.float32))
    rows = "".join(f"{k + 1},{k % columns},{k // columns}\n" for k in range(len(mixing)))
    (folder / "nodes.csv").write_text("id,x,y\n" + rows)
    sections = {
        "network": {"nodes": "nodes.csv", "range_m": 1.5, **dict(network)},
        "task": {"kind": "separation", "mixtures": "mixtures.wav", "truth": "truth.wav", **task},
    }
    (folder / "fieldmesh.toml").write_text(
        "".join(
            f"[{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items() if v is not None)
            for name, keys in sections.items()
        )
    )
    return folder


def designed(folder, **overrides):
    project = load_project(folder, {key.replace("__", "."): value for key, value in overrides.items()})
    return project, make_design(project)


def emulated(project, design, **options):
    engines.emulate(project, design, project.folder / "test.run", overwrite=True, **options)
    return Run(project.folder / "test.run")
