"""Several quantities from replayed tables, which must come out on the same epochs."""

import numpy as np
import pytest

from fieldmesh import FieldmeshError
from fieldmesh.project import load_project

NAN = np.nan
T = [f"2026-03-01T10:{minute}0:00" for minute in range(4)]
TEMPERATURE = [[20, 21], [22, 23], [24, 25], [NAN, NAN]]
HUMIDITY = [[NAN, NAN], [50, NAN], [52, NAN], [54, NAN]]  # it starts and ends later, and b has none
LAYOUTS = {
    "a file to each quantity": {
        "Temp.csv": f"time,a,b\n{T[0]},20,21\n{T[1]},22,23\n{T[2]},24,25\n",
        "humidity.csv": f"time,a\n{T[1]},50\n{T[2]},52\n{T[3]},54\n",
        "pressure.csv": f"time,a\n{T[0]},1000\n",
    },
    "a file to each node": {
        "a.csv": f"time,temp,rh\n{T[0]},20,\n{T[1]},22,50\n{T[2]},24,52\n{T[3]},,54\n",
        "b.csv": f"time,temp\n{T[0]},21\n{T[1]},23\n{T[2]},25\n",
    },
    "a file to each node, with rows by quantity": {
        "a.csv": "time,quantity,value\n"
        + "".join(f"{T[k]},temperature,{20 + 2 * k}\n{T[k + 1]},humidity,{50 + 2 * k}\n" for k in range(3)),
        "b.csv": "time,quantity,value\n"
        + "".join(f"{T[k]},temperature,{21 + 2 * k}\n{T[k]},battery,3\n" for k in range(3)),
    },
    "an export": {
        "all.csv": "epoch,time,node,quantity,value\n"
        + "".join(
            f"{k},{T[k]},{node},{role}:{name},{value + (role == 'estimate')}\n"
            for name, rows in (("temperature", TEMPERATURE), ("humidity", HUMIDITY))
            for k, row in enumerate(rows)
            for node, value in zip("ab", row, strict=True)
            for role in ("reading", "estimate")
            if value == value
        )
    },
}


def project_of(folder, files, listed=True):
    (folder / "logs").mkdir()
    for name, text in files.items():
        (folder / "logs" / name).write_text(text)
    (folder / "nodes.csv").write_text("id\na\nb\n")
    (folder / "fieldmesh.toml").write_text(
        '[network]\nnodes = "nodes.csv"\n' * listed
        + '[sensor]\nreplay = "logs"\nquantity = ["temperature", "humidity"]\n[task]\nkind = "average"\n'
    )
    return load_project(folder)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_quantities_share_their_epochs(tmp_path, layout, listed):
    project = project_of(tmp_path, LAYOUTS[layout], listed)
    assert list(project.nodes.ids) == ["a", "b"]
    for quantity, expected in (("temperature", TEMPERATURE), ("humidity", HUMIDITY)):
        np.testing.assert_equal(project.of(quantity).readings.values, expected)
        assert list(project.of(quantity).readings.times) == T
    assert not project.warnings


@pytest.mark.parametrize("header", ["time,a,b", "time,node,value"])
def test_a_table_that_names_no_quantity_is_not_read_as_both(tmp_path, header):
    cells = "a,20" if "node" in header else "20,21"
    project = project_of(tmp_path, {"log.csv": f"{header}\n{T[0]},{cells}\n{T[1]},{cells}\n"})
    with pytest.raises(FieldmeshError, match=r"log\.csv: nothing tells whether .* temperature or humidity"):
        project.of("humidity")
