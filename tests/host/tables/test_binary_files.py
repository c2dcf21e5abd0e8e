import os
import pickle
import struct
import wave

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat, wavfile

from fieldmesh.tables.arrays import read_arrays
from fieldmesh.tables.wav import read_wav
from support.projects import refusal, write

SOUND = np.array([[0, 0.5, -1], [0.25, -0.5, 0.75]])


def pcm(path, width):
    levels = (SOUND.ravel() * 2 ** (8 * width - 1)).astype(int) + (128 if width == 1 else 0)
    with wave.open(str(path), "wb") as file:
        file.setparams((3, width, 22050, 0, "NONE", ""))
        file.writeframes(b"".join(int(level).to_bytes(width, "little", signed=width > 1) for level in levels))
    return path


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_pcm_depths(tmp_path, width):
    rate, samples = read_wav(pcm(tmp_path / "a.wav", width))
    assert rate == 22050 and samples.dtype == np.float64
    assert_array_equal(samples, SOUND)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float_mono(tmp_path, dtype):
    wavfile.write(tmp_path / "a.wav", 48000, SOUND[0].astype(dtype))
    assert_array_equal(read_wav(tmp_path / "a.wav")[1], SOUND[:1].T)


def test_lengths_left_open_by_a_recorder_and_tags(tmp_path):
    whole = pcm(tmp_path / "a.wav", 2).read_bytes()
    for length in (0, 0xFFFFFFFF):
        open_length = struct.pack("<I", length)
        content = whole[:4] + open_length + whole[8:36] + b"LIST\3\0\0\0abc\0data" + open_length + whole[44:]
        assert_array_equal(read_wav(write(tmp_path / "b.wav", content))[1], SOUND)


def test_bad_recordings(tmp_path):
    whole = pcm(tmp_path / "a.wav", 2).read_bytes()
    assert "cut short" in refusal(lambda: read_wav(write(tmp_path / "b.wav", whole[:-3])))
    assert "compressed" in refusal(
        lambda: read_wav(write(tmp_path / "b.wav", whole[:20] + b"\2" + whole[21:]))
    )
    for length in range(45):
        assert "b.wav" in refusal(lambda n=length: read_wav(write(tmp_path / "b.wav", whole[:n])))


@pytest.mark.parametrize("packed", [False, True])
def test_npz_and_mat(tmp_path, packed):
    arrays = {"h": SOUND + 2j, "power": np.eye(2)}
    (np.savez_compressed if packed else np.savez)(tmp_path / "a.npz", **arrays)
    savemat(tmp_path / "a.mat", {**arrays, "power": sparse.eye(2), "notes": {"a": 1}}, do_compression=packed)
    for path in (tmp_path / "a.npz", tmp_path / "a.mat"):
        found = read_arrays(path)
        assert found.keys() == arrays.keys()
        for name, array in arrays.items():
            assert_allclose(found[name], array)
        cut = write(tmp_path / f"cut{path.suffix}", path.read_bytes()[:-20])
        assert "cut short" in refusal(lambda cut=cut: read_arrays(cut))


def test_pickles_never_run(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "a.npz", h=np.array([MakesFolder()]))
    assert "Python objects" in refusal(lambda: read_arrays(tmp_path / "a.npz"))
    assert "not an NPZ" in refusal(
        lambda: read_arrays(write(tmp_path / "b.npz", pickle.dumps(MakesFolder())))
    )
    assert not (tmp_path / "ran").exists()


def test_hdf5_mat_names_the_mend(tmp_path):
    assert "-v7" in refusal(lambda: read_arrays(write(tmp_path / "a.mat", b"MATLAB 7.3 MAT-file".ljust(600))))


def test_a_mat_file_that_would_crash_scipy(tmp_path):
    savemat(tmp_path / "a.mat", {"h": np.eye(2)})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[176] = 0  # the type of the matrix's numbers
    assert "damaged" in refusal(lambda: read_arrays(write(tmp_path / "a.mat", bytes(content))))
