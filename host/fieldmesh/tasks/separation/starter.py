"""The starter project: four sensors that each hear a mixture of a generated tune and a generated voice."""

from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.tasks.separation.files import wav_bytes
from fieldmesh.tasks.starters import write_csv

_RATE_HZ, _SECONDS = 8000, 6
_MIXING = np.array([[1, 0.5], [0.5, 1], [1, -0.7], [-0.7, 1]])
_NOISE = 0.02  # variance, beside sources of variance 1

_PROJECT = """\
# Separation: four sensors each hear a different mixture of two sources, and every node works out the
# weights that take them apart. The sounds are generated; put yours in their place.
#
# This is for instantaneous mixtures, in which a source reaches all sensors at the same instant.
# Microphones spread over a room do not give those, and will not separate.
#
#   fieldmesh design .
#   fieldmesh emulate . --out first.run
#   fieldmesh report first.run --out first.html      plays the sources
#   fieldmesh export first.run --out separated.wav
version = 1

[network]
nodes = "nodes.csv"          # id,x,y in metres; optional columns: mac, board
range_m = 10                 # who hears whom; or links = "links.csv", which `fieldmesh survey` measures
loss = 0.1                   # share of frames that you expect to lose

[task]
kind = "separation"
mixtures = "mixtures.wav"    # a channel or a table's column per node; or a file for each, as "node-{id}.wav"
sources = 2
truth = ["tune.wav", "voice.wav"]   # only for scoring: remove it if your sources are unknown
# In place of mixtures, have the files of truth mixed for you, with a row for each node:
# mixing = [[1, 0.5], [0.5, 1], [1, -0.7], [-0.7, 1]]
# noise = 0.02               # variance added at each node, beside sources of variance 1
# method = "scheme1"         # or scheme2, or algorithm8 to algorithm14 with --engine model
# blocks = 600               # with algorithm10 to algorithm12, runs them on boards too

[board]
profile = "esp32"
"""


def _tune(time: Floats) -> Floats:
    """Plucked notes, up and down a pentatonic scale."""
    note, since = np.divmod(time, 0.375)
    semitones = np.array([0, 4, 7, 12, 9, 7, 4, 2])[note.astype(int) % 8]
    phase = 2 * np.pi * 392 * 2 ** (semitones / 12) * since
    return np.asarray(
        np.sum([np.sin(k * phase) * np.exp(-(6 + 3 * k) * since) / k for k in (1, 2, 3)], axis=0)
    )


def _voice(time: Floats, random: np.random.Generator) -> Floats:
    """Vowels on a wandering pitch, in syllables of uneven strength."""
    syllable, since = np.divmod(time, 0.23)
    syllable = syllable.astype(int)
    count = syllable[-1] + 1
    formants = np.array([[730, 1090], [270, 2290], [530, 1840], [570, 840]])[random.integers(4, size=count)]
    strength = random.uniform(0.3, 1, count) * (random.random(count) > 0.2)
    pitch = 125 + 20 * np.sin(2 * np.pi * 0.7 * time)
    phase, sound = 2 * np.pi * np.cumsum(pitch) / _RATE_HZ, np.zeros_like(time)
    for k in range(1, 21):
        resonance = (1 / (1 + ((k * pitch[:, None] - formants[syllable]) / 110) ** 2)).sum(axis=1)
        sound += resonance * np.sin(k * phase) / np.sqrt(k)
    return np.asarray(sound * strength[syllable] * np.sin(np.pi * since / 0.23) ** 2)


def write(folder: Path) -> None:
    random, time = np.random.default_rng(7), np.arange(_RATE_HZ * _SECONDS) / _RATE_HZ
    sources = np.array([_tune(time), _voice(time, random)])
    sources /= sources.std(axis=1, keepdims=True)
    mixtures = _MIXING @ sources + random.normal(0, _NOISE**0.5, (len(_MIXING), len(time)))
    (folder / "fieldmesh.toml").write_text(_PROJECT)
    write_csv(folder / "nodes.csv", ["id", "x", "y"], [(1, 0, 0), (2, 2, 0), (3, 0, 2), (4, 2, 2)])
    (folder / "mixtures.wav").write_bytes(wav_bytes(mixtures, _RATE_HZ, together=True))
    for name, source in zip(("tune", "voice"), sources, strict=True):
        (folder / f"{name}.wav").write_bytes(wav_bytes(source, _RATE_HZ))
