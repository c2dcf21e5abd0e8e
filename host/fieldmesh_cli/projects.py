"""The commands `init` and `design`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldmesh.wording import command_line
from fieldmesh_cli.terminal import out, progress_bar, show_facts, show_table, warn

if TYPE_CHECKING:
    from fieldmesh.contract import Design
    from fieldmesh.project import Project

ProjectPath = Annotated[Path, typer.Argument(metavar="PROJECT", help="fieldmesh.toml, or its folder.")]
Loss = Annotated[
    float | None, typer.Option(metavar="P", help="Share of frames lost, in place of the project's `loss`.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]


def load_and_design(path: Path, loss: float | None = None) -> "tuple[Project, Design]":
    """The project and its design, made or reused, with its warnings printed."""
    project = _load(path, loss)
    return project, _design(project)


def _load(path: Path, loss: float | None) -> "Project":
    from fieldmesh.errors import FieldmeshError
    from fieldmesh.project import load_project

    if loss is not None and not 0 <= loss < 1:
        raise FieldmeshError(
            f"--loss {loss:g}: loss is a share from 0 to below 1. For 30%, write --loss 0.3."
        )
    return load_project(path, None if loss is None else {"network.loss": loss})


def _design(project: "Project") -> "Design":
    from fieldmesh.provision import design_for

    with progress_bar() as progress:
        made = design_for(project, progress)
    warn([*made.warnings, *project.warnings])
    return made


def _for_export(project: "Project", made: "Design", loss: float | None) -> "Design":
    """The design that the task would rather export, if there is one and it can be made."""
    from fieldmesh.contract.lookup import task_for
    from fieldmesh.errors import FieldmeshError
    from fieldmesh.project import load_project
    from fieldmesh.provision import design_for
    from fieldmesh.provision.build import BoardLimit

    overrides = task_for(project).export_overrides(project, made)
    if not overrides:
        return made
    keys = ", ".join(f'{key.partition(".")[2]} = "{value}"' for key, value in overrides.items())
    try:
        with progress_bar() as progress:
            lossy = {} if loss is None else {"network.loss": loss}
            made = design_for(load_project(project.path, overrides | lossy), progress)
    except FieldmeshError as error:
        if not isinstance(error, BoardLimit) or error.draft is None:
            warn([f"The export holds no weights, which need {keys}: {error}"])
            return made
        made = error.draft
    out.print(f"\nThe weights are those of {keys}:")
    show_facts(
        {name: made.blueprint.facts[name] for name in ("Basis", "Rate") if name in made.blueprint.facts}
    )
    return made


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the project.")],
    task: Annotated[
        str,
        typer.Option(
            metavar="KIND", help="field, average, regression, budget, separation, collaboration or precoding."
        ),
    ] = "field",
) -> None:
    """Write a complete, commented project with generated data."""
    from fieldmesh.contract.lookup import task_named
    from fieldmesh.tasks import starters

    names = starters.create(folder, task_named(task).write_starter)
    out.print(f"Wrote {', '.join(names)} in {folder}. The data is generated. Next:")
    out.print(f"  {command_line('design', folder)}")
    out.print(f"  {command_line('emulate', folder, '--out', folder / 'first.run')}")


def design(
    project: ProjectPath,
    loss: Loss = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the weights, as .npz, .csv, .mat or .h.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Work out what each node needs, and print what it will cost."""
    from fieldmesh.contract.lookup import task_for
    from fieldmesh.design.export import encode_arrays
    from fieldmesh.project.outputs import check_output, replacing, sparing
    from fieldmesh.provision.build import BoardLimit
    from fieldmesh.provision.facts import facts
    from fieldmesh.provision.forecast import forecast_table

    if export:
        with sparing(project):
            check_output(export, overwrite)
    loaded = _load(project, loss)
    try:
        made = _design(loaded)
        show_facts(facts(made))
        if table := forecast_table(made):
            out.print("\nForecast for each node on a battery, with the millicoulombs by what spends them:")
            show_table(table)
    except BoardLimit as limit:
        if not export or limit.draft is None:
            raise
        made = limit.draft
        warn([*made.warnings, f"Boards cannot run this design, which serves only for the export: {limit}"])
        show_facts({"Task": made.kind, **made.blueprint.facts})
    if export:
        made = _for_export(loaded, made, loss)
        content = encode_arrays(task_for(loaded).provisions(made), export)
        with sparing(loaded), replacing(export) as draft:
            draft.write_bytes(content)
        out.print(f"Wrote {export}")
