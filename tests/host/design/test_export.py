import csv
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

from fieldmesh.design.export import save_arrays
from fieldmesh.errors import ArgumentError, FieldmeshError

RNG = np.random.default_rng(0)
ARRAYS = {
    "weights": RNG.normal(size=(2, 3, 4)),
    "precoders": RNG.normal(size=(2, 3)) + 1j * RNG.normal(size=(2, 3)),
    "served": np.array([True, False]),
    "ids": np.array([3, -7]),
    "objective": np.array(1e-7),
    "limits": np.array([np.inf, 1.0]),
    "nobody": np.zeros((0, 2)),
}


@pytest.mark.parametrize(("name", "load"), [("a.npz", np.load), ("a.MAT", loadmat)])
def test_numpy_and_matlab_files_hold_the_arrays(tmp_path, name, load):
    save_arrays(ARRAYS, tmp_path / name)
    with open(tmp_path / name, "rb") as file:
        loaded = load(file)
        assert loaded["format_version"] == 1
        for key, array in ARRAYS.items():
            np.testing.assert_array_equal(loaded[key].squeeze(), array)


def test_csv_holds_every_entry_exactly(tmp_path):
    save_arrays(ARRAYS, tmp_path / "a.csv")
    version, *rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert (version["array"], version["real"]) == ("format_version", "1")
    assert len(rows) == sum(array.size for array in ARRAYS.values())
    for row in rows:
        index = tuple(int(row[f"index{axis}"]) for axis in range(3) if row[f"index{axis}"])
        assert complex(float(row["real"]), float(row["imaginary"])) == ARRAYS[row["array"]][index]


@pytest.mark.parametrize(("flags", "precision"), [([], 1e-7), (["-DMY_DESIGN_REAL=double"], 0)])
def test_a_c_program_reads_the_header(tmp_path, program, flags, precision):
    save_arrays(ARRAYS, tmp_path / "my-design.h")
    save_arrays(ARRAYS, tmp_path / "2.h")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "my-design.h"\n#include "my-design.h"\n#include "2.h"\n'
        'int main(void) { printf("%.17g %.17g %.17g %g %d %d %d %d", my_design_weights[1][2][3],'
        " my_design_precoders[1][0][1], my_design_objective, my_design_limits[0], my_design_served[0],"
        " (int)design_2_ids[1], MY_DESIGN_WEIGHTS_DIM2, MY_DESIGN_FORMAT_VERSION); return 0; }\n"
    )
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([program("gcc"), *strict, *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "main"], capture_output=True, check=True).stdout.split()
    expected = [ARRAYS["weights"][1, 2, 3], ARRAYS["precoders"][1, 0].imag, 1e-7, np.inf, 1, -7, 4, 1]
    np.testing.assert_allclose(list(map(float, printed)), expected, rtol=precision)


def test_an_existing_file_is_kept_unless_asked(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("mine")
    with pytest.raises(FieldmeshError, match="already exists"):
        save_arrays(ARRAYS, path)
    assert path.read_text() == "mine"
    save_arrays({"gain": np.array([0.5])}, path, overwrite=True)
    assert path.read_text() == "array,index0,value\nformat_version,,1\ngain,0,0.5\n"


def test_failures_leave_nothing_behind(tmp_path):
    (tmp_path / "folder.h").mkdir()
    with pytest.raises(FieldmeshError, match="cannot be written"):
        save_arrays(ARRAYS, tmp_path / "folder.h", overwrite=True)
    with pytest.raises(ArgumentError, match=r"\.npz, \.csv, \.mat, \.h"):
        save_arrays(ARRAYS, tmp_path / "a.xlsx")
    with pytest.raises(ArgumentError, match="'two words'"):
        save_arrays({"two words": np.ones(1)}, tmp_path / "a.h")
    assert [path.name for path in tmp_path.iterdir()] == ["folder.h"]
