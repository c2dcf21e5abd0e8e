"""Designs the regression task, and refuses data that fix no model."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement import tuning
from fieldmesh.tasks.agreement.samples import past_readings, resolution
from fieldmesh.tasks.regression import algebra, constraints, data
from fieldmesh.tasks.regression.models import model_class
from fieldmesh.tasks.regression.params import RegressionScalars, scalars_of
from fieldmesh.tasks.regression.settings import Settings

_SCREENED_EPOCHS = 200
_TRIED_NODES = 100  # further epochs times nodes that the design is tried on
_CONTRADICTION = 1e-6  # in whitened unknowns; anything less is rounding
_GOLDEN = 0.6180339887


def make_blueprint(project: Project, network: Network, progress: Progress) -> Blueprint:
    settings = project.task_settings(Settings)
    if settings.noise and not settings.constraints:
        raise project.problem("task.noise", "weighs data against constraints, and there are none. Remove it.")
    held, nodes = data.read(project, settings), len(network)
    size = len(held.names)
    whitening, dependent = data.whitening(held, nodes)
    if dependent and not settings.constraints:
        raise project.problem(
            "task.features",
            f"the data cannot fix {', '.join(dependent)}: there are too few rows, or a feature is constant "
            "or follows from the others. Add rows, or list fewer features.",
        )
    given = (
        constraints.read(project, network, settings.constraints, held.names, settings.noise)
        if settings.constraints
        else None
    )
    gap, shape = tuning.slowest_mode(network.adjacency)
    blueprint = Blueprint(
        firmware="constrained" if given else "regression",
        rounds=0,
        payload_bytes=0,
        names=held.names,
        tolerance=0.0,
        state_bytes=16 * size * (size + 3),
        scalars=dict(RegressionScalars(offset=held.offset, rows=data.rows_per_node(held, nodes), spread=1.0)),
        # The probe has no pattern, so that no direction which data are likely to leave free is square to it.
        arrays={"probe": 1 - 0.7 * (np.arange(size) * _GOLDEN % 1), "origin": held.offset * np.eye(size)[0]},
        facts={"Model": ("each node's own " if given else "") + ", ".join(held.names)},
    )

    def scale(spread: float) -> list[tuple[Floats, algebra.Solution]]:
        """Sets all that hangs on the unit of the unknowns, and solves some epochs."""
        arrays, spread = blueprint.arrays, float(f"{spread:.3g}")
        scalars_of(blueprint)["spread"], arrays["colouring"] = spread, spread * whitening
        if given:
            arrays |= constraints.halves(network, given, arrays["origin"], arrays["colouring"], spread)
        if held.table is None:
            arrays["row"] = held.features @ whitening
        epochs = _epochs(project, held, blueprint, shape)
        solved = [(each, found) for each in epochs if (found := algebra.solve(network, blueprint, each))]
        if not solved:
            raise project.problem(
                "task.constraints" if given else "task.features",
                "in no epoch do the data fix every node's coefficients. "
                + (
                    "Give each group of tied nodes a reference, such as a row of data."
                    if given
                    else "Use fewer features."
                ),
            )
        return solved

    solved = scale(held.spread or 1.0)
    if given:
        # The answer's size may come from the constraints, with all the targets 0.
        usual = scalars_of(blueprint)["spread"] * float(np.sqrt(np.mean(solved[0][1].unknowns ** 2)))
        blueprint.arrays["probe"] /= float(f"{np.median([found.looseness for _, found in solved]):.3g}")
        solved = scale(max(held.spread, usual) or 1.0)
        _refuse_contradiction(given, solved[0][1])
        exact = int((given.noise == 0).sum())
        blueprint.facts["Constraints"] = f"{exact} exact and {len(given.noise) - exact} with noise"

    # Epochs that hardly fix the fit would set the pace for every other, so they are left to be marked.
    usual = float(np.median([found.looseness for _, found in solved]))
    firm = [case for case in solved if case[1].looseness <= 10 * usual]
    loosest = max(range(len(firm)), key=lambda k: firm[k][1].looseness)
    furthest = max(
        range(len(firm)), key=lambda k: np.nanmax(np.abs(firm[k][0] - held.offset * (not held.table)))
    )
    others = range(0, len(firm), -(-len(firm) * nodes // _TRIED_NODES))
    samples = [firm[k][0] for k in dict.fromkeys((0, loosest, furthest, *others))]

    def answer(readings: Floats) -> Floats:
        found = algebra.solve(network, blueprint, readings)
        assert found is not None
        return algebra.coefficients(blueprint, found.unknowns)

    magnifying = float(np.abs(blueprint.arrays["colouring"]).sum(axis=1).max())
    curvature = algebra.own_terms(blueprint, samples[0])[0]
    bound = tuning.consensus_gain(network, float(np.abs(curvature).sum(axis=2).max(axis=1).mean()))
    blueprint.tolerance = tuning.ACCURACY * magnifying
    problem = tuning.AgreementProblem(
        model=model_class(blueprint),
        widths=2 * np.bincount(blueprint.arrays["tie_links"], minlength=len(network.senders))
        if given
        else 2 * size,
        samples=samples,
        answer=answer,
        rho=tuning.usual_rho(network, gap),
        gain=None if given else lambda rho: magnifying * bound(rho),
        finest=2 * resolution(max(float(np.abs(answer(each)).max()) for each in samples) + 4 * magnifying),
        stirred=[_stirred(blueprint, samples[0])],
        can_spare=lambda node: algebra.solve(network, blueprint, samples[0], node) is not None,
    )
    return tuning.complete(project, network, blueprint, problem, settings, settings.method, progress)


def _epochs(project: Project, held: data.Data, blueprint: Blueprint, shape: Floats) -> Floats:
    """(epochs, N, width): readings to try the design on."""
    if held.table is not None:
        values = data.as_inputs(held, blueprint, len(shape)).values
    else:
        values = past_readings(project)[:, :, None]
        if project.settings.sensor.driver or not len(values):
            noise = np.random.default_rng(0).normal(0, 0.5, len(shape))
            generated = held.offset + scalars_of(blueprint)["spread"] * (2 + shape + noise)
            values = np.concatenate([generated[None, :, None], values])
    most = _SCREENED_EPOCHS if "ties" not in blueprint.arrays else 12
    return values[:: -(-len(values) // most)]


def _stirred(blueprint: Blueprint, readings: Floats) -> Floats:
    """The same features with wild targets, so that the fit's residuals outweigh the probe's."""
    rows = readings.reshape(len(readings), max(1, scalars_of(blueprint)["rows"]), -1).copy()
    unit = 1.0 if scalars_of(blueprint)["rows"] else scalars_of(blueprint)["spread"]
    rows[:, :, -1] += np.random.default_rng(0).normal(100 * unit, 100 * unit, rows.shape[:2])
    return rows.reshape(readings.shape)


def _refuse_contradiction(given: constraints.Constraints, found: algebra.Solution) -> None:
    if found.misses.max() > _CONTRADICTION:
        raise FieldmeshError(
            f"{given.lines[int(found.misses.argmax())]}: this constraint contradicts others, as measured "
            'ones do round any loop. Add a column "noise" with the standard deviation of each.'
        )
