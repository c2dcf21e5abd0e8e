"""The commands `emulate` and `demo`."""

import itertools
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh.wording import command_line, suggestion
from fieldmesh_cli import results
from fieldmesh_cli.projects import Loss, Overwrite, ProjectPath, load_and_design
from fieldmesh_cli.terminal import err, progress_bar, show_facts, warn
from fieldmesh_cli.terminal import out as screen


class Engine(StrEnum):
    firmware = "firmware"
    model = "model"


def emulate(
    project: ProjectPath,
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run to write.")],
    engine: Annotated[
        Engine, typer.Option(help="firmware: real kernels and frames. model: whole arrays, far quicker.")
    ] = Engine.firmware,
    loss: Loss = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="One seed gives one run.")] = 0,
    first: Annotated[int, typer.Option(metavar="I", min=0, help="First row of readings, from 0.")] = 0,
    epochs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="How many rows; all by default.")
    ] = None,
    faults: Annotated[Path | None, typer.Option(metavar="FILE", help="A schedule of faults.")] = None,
    pcap: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the frames, for Wireshark.")] = None,
    wired: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NODE=PORT", help="Run that node on the board at PORT, in place of its release."
        ),
    ] = None,
    log_inputs: Annotated[
        list[str] | None, typer.Option(metavar="NODE=FILE", help="Log that node's inputs, for `replay`.")
    ] = None,
    overwrite: Overwrite = False,
    collect_at: Annotated[
        str | None, typer.Option(metavar="NODE", help="Keep only what reaches a cable on that node.")
    ] = None,
) -> None:
    """Run the network on an emulated lossy radio."""
    from fieldmesh.contract.lookup import task_for
    from fieldmesh.project.outputs import check_output, sparing
    from fieldmesh_hil.emulator import engines
    from fieldmesh_hil.emulator.faults import read_schedule
    from fieldmesh_hil.mixed.rig import Rig, by_node

    with sparing(project, files=[faults]):
        check_output(out, overwrite, run=True)
    loaded, design = load_and_design(project, loss)
    schedule = read_schedule(faults, design.network, list(design.parts)) if faults else []
    logs = {node: Path(file) for node, file in by_node(log_inputs or (), design.network.ids).items()}
    rig = Rig(pcap, by_node(wired or (), design.network.ids), logs)
    with sparing(loaded, files=[faults]):
        rig.check_outputs(out, overwrite)
    if rig and engine == Engine.model:
        raise FieldmeshError("The engine model has no frames and no kernels. Use --engine firmware.")
    cabled = (
        None
        if collect_at is None
        else _cabled(collect_at, design.network.ids, by_node(wired or (), design.network.ids))
    )
    inputs = engines.replayed(loaded, design, task_for(loaded))
    left, warned = len(inputs.values) - first, len(loaded.warnings)
    if epochs and inputs.times is not None and 0 < left < epochs:
        warn([f"The readings end at row {first + left - 1}, so the run has {left} epochs, not {epochs}."])
        epochs = left
    try:
        with rig.opened(loaded, design) as attach, progress_bar() as progress:
            engines.emulate(
                loaded,
                design,
                out,
                engine=engine.value,
                seed=seed,
                first=first,
                epochs=epochs,
                faults=schedule,
                inputs=inputs,
                overwrite=overwrite,
                progress=progress,
                prepare=attach if rig else None,
                collect_at=cabled,
            )
    except KeyboardInterrupt:
        if out.exists():
            err.print(f"{out} holds the epochs done so far.")
        raise
    warn(loaded.warnings[warned:])
    results.show_outcome(out)
    screen.print(f"Wrote {out}. Next: {command_line('report', out, '--out', out.with_suffix('.html'))}")


def _cabled(name: str, ids: tuple[str, ...], wired: dict[str, str]) -> int:
    if name not in ids:
        raise FieldmeshError(
            f"--collect-at {name}: the network has no such node.{suggestion(name, ids)} "
            "Give an id from the node table."
        )
    if name in wired:
        raise FieldmeshError(f"--collect-at {name}: that node's cable is taken by --wired. Choose another.")
    return ids.index(name)


def demo(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder here.")] = None,
) -> None:
    """Design, emulate and report on a generated network. One of its sensors fails."""
    from fieldmesh.provision.facts import facts
    from fieldmesh.report import write_report
    from fieldmesh.runs import Run
    from fieldmesh.tasks import starters
    from fieldmesh.tasks.field import starter
    from fieldmesh_hil.emulator import engines

    names = (Path("fieldmesh-demo" + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
    folder = out or next(name for name in names if not name.exists())
    starters.create(folder, partial(starter.write, columns=6, rows=4, loss=0.3))
    screen.print("Three generated days in a hall: 24 sensors, one of which fails, and 30% of frames lost.\n")
    project, design = load_and_design(folder)
    show_facts(facts(design))
    screen.print()
    path, page = folder / "demo.run", folder / "report.html"
    with progress_bar() as progress:
        engines.emulate(project, design, path, progress=progress)
    results.show_outcome(path)
    with Run(path) as run:
        write_report(run, page)
    screen.print(f"\nThe report is {page.resolve()}")
