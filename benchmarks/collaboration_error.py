"""The collaboration task on emulated nodes: the error that the fusion node predicts and the one it makes."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support.bounds import Bounds
from benchmarks.support.data import absent, data_path
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration import starter
from fieldmesh.tasks.starters import write_csv
from fieldmesh_hil.emulator.engines import emulate

LAB = data_path("data/intel-lab")
ANALOGUE = {"task.channel": "analogue", "task.energy": 0.1}
HURRIED = {"network.loss": 0.6, "task.rounds": 4}  # too few rounds to make up for the loss


def show(
    bounds: Bounds,
    name: str,
    folder: Path,
    keys: dict[str, Any],
    most: float,
    agrees: bool = True,
    **options: Any,
) -> None:
    """`most` bounds the observed distortion, and `agrees` says whether it must match the predicted one."""
    project, out = load_project(folder, keys), folder / "benchmark.run"
    emulate(project, make_design(project), out, overwrite=True, **options)
    with Run(out) as run:
        found, summary = run.task.figures(run)["distortion"], run.summary
    margin = f"{found['standard_error']:.3f}" if found["standard_error"] else "-"
    print(
        f"{name:32}{options.get('engine', 'firmware'):9}{summary.settled_epochs:5}/{summary.epochs:<5}"
        f"{found['designed']:9.3f}{found['predicted']:10.3f}{found['observed']:9.3f}{margin:>8}  "
        f"{found['agrees']!s:7}{summary.wrong:5}",
        flush=True,
    )
    bounds.at_most(f"{name}: the observed distortion", found["observed"], most)
    bounds.at_most(f"{name}: wrong estimates", summary.wrong, 0)
    bounds.holds(f"{name}: the distortion is not as predicted", found["agrees"] or not agrees)


def intel_lab(folder: Path, bounds: Bounds) -> None:
    """Fitted to the first three days and run on the fourth. The mean of the motes stands for the truth."""
    (folder / "fieldmesh.toml").write_text('[task]\nkind = "collaboration"\nlearn_rows = 864\n')
    files = {"network.nodes": "nodes.csv", "network.links": "links.csv", "sensor.replay": "temperature.csv"}
    keys: dict[str, Any] = {key: str(LAB / name) for key, name in files.items()}
    keys |= {"network.exclude": [5, 15], "network.min_delivery": 0.25}
    readings = load_project(folder, keys).readings
    assert readings is not None
    write_csv(folder / "truth.csv", ["value"], np.nanmean(readings.values, axis=1, keepdims=True))
    keys["task.truth"] = "truth.csv"
    show(bounds, "Intel Lab, packets", folder, keys, 2.0, False, first=864, epochs=8)
    show(bounds, "Intel Lab, packets", folder, keys, 1.0, engine="model", first=864, epochs=288)
    faint = ANALOGUE | {"task.energy": 0.01}
    show(bounds, "Intel Lab, analogue", folder, keys | faint, 3.0, engine="model", first=864, epochs=288)


def main(bounds: Bounds) -> None:
    print(f"{'':32}engine     settled   designed predicted observed  st.err  agree  wrong")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        starter.write(folder, rows=800)
        show(bounds, "generated, packets", folder, {}, 4)
        show(bounds, "generated, analogue", folder, ANALOGUE, 30)
        show(bounds, "generated, packets, hurried", folder, HURRIED, 5)
        show(bounds, "generated, analogue, hurried", folder, ANALOGUE | HURRIED, 80)
        if LAB.is_dir():
            intel_lab(folder, bounds)
        else:
            print(absent(LAB))


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds)
