"""Writes separated sources as WAV files or as a table."""

import io
import wave
from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.outputs import check_output, replacing
from fieldmesh.tasks.starters import write_csv

_PEAK = 0.9  # of full scale


def wav_bytes(tracks: Floats, rate_hz: float, together: bool = False) -> bytes:
    """16-bit sound with a channel per track. Each is made as loud as it can be, unless `together`."""
    tracks = np.nan_to_num(np.atleast_2d(tracks))
    peak = np.abs(tracks).max(axis=None if together else 1, keepdims=True)
    counts = np.rint(tracks / np.maximum(peak, 1e-30) * _PEAK * 32767).astype(np.int16)
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setnchannels(len(tracks))
        file.setsampwidth(2)
        file.setframerate(round(rate_hz))
        file.writeframes(counts.T.tobytes())
    return buffer.getvalue()


def write_sources(sources: Floats, rate_hz: float | None, path: Path) -> list[Path]:
    """A WAV file has a channel for each source, and a file for each lies beside it."""
    if path.suffix.lower() in (".csv", ".txt", ""):
        clock = np.arange(sources.shape[1]) / (rate_hz or 1)
        header = ["time (s)" if rate_hz else "sample", *(f"source {p + 1}" for p in range(len(sources)))]
        rows = (
            [f"{time:.12g}", *("" if value != value else f"{value:.7g}" for value in row)]
            for time, row in zip(clock.tolist(), sources.T.tolist(), strict=True)
        )
        with replacing(path) as draft:
            write_csv(draft, header, rows)
        return [path]
    if path.suffix.lower() != ".wav":
        raise FieldmeshError(
            f"{path}: separated sources are written as WAV or CSV. Name a .wav or .csv file."
        )
    if rate_hz is None or not 1 <= rate_hz <= 1e7:
        raise FieldmeshError(
            f"{path}: the mixtures have no sample rate that suits a WAV file. Write a .csv file with "
            "--sources, or set rate_hz under [task] and run again."
        )
    files = {path: sources} | {path.with_stem(f"{path.stem}-{p}"): one for p, one in enumerate(sources, 1)}
    for name in files:
        check_output(name)
    for name, tracks in files.items():
        with replacing(name) as draft:
            draft.write_bytes(wav_bytes(tracks, rate_hz))
    return list(files)
