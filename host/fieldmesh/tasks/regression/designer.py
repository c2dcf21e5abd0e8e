"""Designs the regression task, and refuses data that fix no model."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement import tuning
from fieldmesh.tasks.agreement.node_rows import groups
from fieldmesh.tasks.agreement.samples import WIDEST, past_readings, resolution
from fieldmesh.tasks.agreement.span import span_settings
from fieldmesh.tasks.agreement.tuning import Sample
from fieldmesh.tasks.regression import algebra, constraints, costs, data, frames
from fieldmesh.tasks.regression.frames import Frame, in_epoch
from fieldmesh.tasks.regression.inputs import as_inputs
from fieldmesh.tasks.regression.models import MODELS
from fieldmesh.tasks.regression.params import RegressionScalars, scalars_of
from fieldmesh.tasks.regression.settings import Settings
from fieldmesh_node.tasks.agreement.method import UNKNOWN

_SCREENED_EPOCHS = 200
_TRIED_NODES = 100  # further epochs times nodes that the design is tried on
_CONTRADICTION = 1e-6  # in whitened unknowns; anything less is rounding
_GOLDEN = 0.6180339887
# Terms of a prediction that are up to this many spreads in size survive single precision.
_LARGEST_TERMS = 100


def make_blueprint(project: Project, network: Network, progress: Progress) -> Blueprint:
    settings = project.task_settings(Settings)
    if settings.noise and not settings.constraints:
        raise project.problem("task.noise", "weighs data against constraints, and there are none. Remove it.")
    costs.check(project, settings)
    designer = _Designer(project, network, settings)
    problem = designer.problem()
    blueprint = tuning.complete(
        project, network, designer.blueprint, problem, settings, settings.method, progress
    )
    if settings.constraints and blueprint.stretch:
        blueprint.arrays["stricter"] = designer.stricter(problem.samples, blueprint.spare)
    if "gauge" in blueprint.arrays:
        blueprint.facts["Tolerance"] += " in the model's predictions"
    if "frames" in blueprint.arrays and not settings.tolerance:
        blueprint.facts["Tolerance"] += ", and less in an epoch whose targets spread less"
    return blueprint


class _Designer:
    def __init__(self, project: Project, network: Network, settings: Settings) -> None:
        self.project, self.network, self.settings = project, network, settings
        self.held = held = data.read(project, settings)
        nodes, size = len(network), len(held.names)
        self.rows_each = len(held.features) / held.batches / nodes
        self.gap, self.shape = tuning.slowest_mode(network.adjacency)
        ridge = (settings.penalty or 0.0) * (settings.cost == "ridge")
        penalties = ridge / nodes * (np.arange(size) >= settings.intercept)
        whitening, dependent = frames.whitening(held.features, nodes * held.batches, penalties)
        if len(dependent) and not settings.constraints:
            raise project.problem(
                "task.features",
                f"the data cannot fix {', '.join(held.names[k] for k in dependent)}: there are too few rows, "
                "or a feature is constant or follows from the others. Add rows, or list fewer features.",
            )
        self.given = given = (
            constraints.read(project, network, settings.constraints, held.names, settings.noise)
            if settings.constraints
            else None
        )
        most_ties = 2 * int(np.bincount(network.receivers[given.links]).max()) if given else 0
        first = Frame(whitening, held.offset, held.spread or 1.0)
        self.frames, self.chosen = frames.choose(
            held, first, settings, penalties, nodes, (size + most_ties) * (size + 2)
        )

        rows, convex = data.rows_per_node(held, nodes, settings), settings.cost in ("huber", "lasso")
        # Terms that tie a node's unknowns down: each costs it a row of factors.
        self.terms = {"huber": max(rows, 1), "lasso": size}.get(settings.cost, most_ties)
        self.blueprint = blueprint = Blueprint(
            firmware="constrained" if given else "convex" if convex else "regression",
            rounds=0,
            payload_bytes=0,
            names=held.names,
            tolerance=0.0,
            state_bytes=16 * size * (size + 3) + 12 * self.terms * (size + 3),
            scalars=dict(RegressionScalars(offset=held.offset, rows=rows, spread=1.0)),
            # The probe has no pattern, so it is square to no direction that data are likely to leave free.
            arrays={"probe": 1 - 0.7 * (np.arange(size) * _GOLDEN % 1)},
            facts={"Model": ("each node's own " if given else "") + ", ".join(held.names)},
        )
        if settings.cost != "squared":
            blueprint.scalars |= {"nodes": nodes, "ridge": ridge, "unpenalised": int(settings.intercept)}
        if convex:
            blueprint.scalars["lasso"] = settings.penalty or 0.0
        if settings.penalty:
            if size == settings.intercept:
                raise project.problem(
                    "task.cost", "the intercept bears no penalty, and there is no feature. List some."
                )
            blueprint.facts["Cost"] = f"{settings.cost}, with penalty {settings.penalty:g}"
        if settings.cost == "huber":
            usual = float(np.median(self._target_spreads()))
            blueprint.scalars["width"] = settings.width or costs.default_width(
                project, held, whitening, usual
            )

    def _target_spreads(self) -> Floats:
        """Per batch: the root mean square of a target, about the level."""
        return np.array([self.frames[index].spread / np.sqrt(self.rows_each) for index in self.chosen])

    def _apply_frames(self) -> list[tuple[Sample, algebra.Solution]]:
        """Sets all that hangs on the frames, and solves some epochs."""
        blueprint, held, each = self.blueprint, self.held, []
        for frame in self.frames:
            frame.spread = float(f"{frame.spread:.3g}")
            origin, colouring = frame.offset * np.eye(len(held.names))[0], frame.spread * frame.whitening
            ties = (
                constraints.halves(self.network, self.given, origin, colouring, frame.spread)
                if self.given
                else {}
            )
            each.append({"origin": origin, "colouring": colouring} | ties)
        blueprint.arrays |= each[0]
        scalars_of(blueprint)["spread"] = self.frames[0].spread
        if len(each) > 1:
            blueprint.arrays["frames"] = self.chosen.astype(np.uint16)
            blueprint.arrays["spreads"] = np.array([frame.spread for frame in self.frames])
            for name in set(frames.BY_FRAME) & set(each[0]):
                blueprint.arrays[f"{name}_by_frame"] = np.array([arrays[name] for arrays in each])
        if held.table is None:
            blueprint.arrays["row"] = held.features @ self.frames[0].whitening
            blueprint.arrays["span"] = span_settings(
                self.frames[0].spread,
                robust=self.settings.cost == "huber",
                centred=self.settings.intercept,
                shrinks=not self.given,  # constraints may hold coefficients apart, however alike the readings
            )
        solved = [(sample, found) for sample in self._epochs() if (found := self._solve(sample))]
        if solved:
            return solved
        key, remedy = "features", "Use fewer features."
        if self.given:
            key, remedy = "constraints", "Give each group of tied nodes a reference, such as a row of data."
        elif self.settings.width and self._fixed_by_squares():
            key, remedy = "width", "Raise width, so that more rows lie within it."
        raise self.project.problem(
            f"task.{key}", f"in no epoch do the data fix every node's coefficients. {remedy}"
        )

    def _solve(self, sample: Sample, without: int = -1) -> algebra.Solution | None:
        return algebra.solve(self.network, in_epoch(self.blueprint, sample.epoch), sample.readings, without)

    def _generated(self, spreads: float) -> Sample:
        noise = np.random.default_rng(0).normal(0, 0.5, len(self.shape))
        return Sample((self.held.offset + spreads * self.frames[0].spread * (self.shape + noise))[:, None])

    def _epochs(self) -> list[Sample]:
        """Readings to try the design on."""
        if self.held.table is not None:
            values = as_inputs(self.held, self.blueprint, len(self.network)).values
        else:
            values = past_readings(self.project)[:, :, None]
            widths = np.nanmax(values, axis=(1, 2)) - np.nanmin(values, axis=(1, 2))
            values = values[widths <= 2 * WIDEST * self.frames[0].spread]  # freaks are left to be marked
            if self.project.settings.sensor.driver or not len(values):
                values = np.concatenate([self._generated(1).readings[None], values])
        stride = -(-len(values) // (12 if self.given or self.settings.cost == "huber" else _SCREENED_EPOCHS))
        return [Sample(values[epoch], epoch) for epoch in range(0, len(values), stride)]

    def _extremes(self) -> list[Sample]:
        """Readings that spread widely: at every node, and at two in three if those fix the fit firmly."""
        if self.held.table or self.settings.cost == "huber":
            return []
        wide = self._generated(WIDEST)
        few = Sample(np.where(np.arange(len(self.shape))[:, None] % 3 == 1, np.nan, wide.readings))
        return [each for each in (wide, few) if (found := self._solve(each)) and found.looseness < 10]

    def _scale_to_constraints(
        self, given: constraints.Constraints, solved: list[tuple[Sample, algebra.Solution]]
    ) -> list[tuple[Sample, algebra.Solution]]:
        """The answer's size may come from the constraints, with all the targets 0."""
        sizes = [float(np.sqrt(np.mean(found.unknowns**2))) for _, found in solved]
        self.blueprint.arrays["probe"] /= float(f"{np.median([found.looseness for _, found in solved]):.3g}")
        factor = sizes[0] if len(self.frames) == 1 else float(np.median(sizes))
        for frame in self.frames:
            frame.spread *= (max(factor, 1.0) if self.held.spread else factor) or 1.0
        solved = self._apply_frames()
        _refuse_contradiction(given, solved[0][1])
        exact = int((given.noise == 0).sum())
        self.blueprint.facts["Constraints"] = f"{exact} exact and {len(given.noise) - exact} with noise"
        return solved

    def _samples(self) -> list[Sample]:
        solved = self._apply_frames()
        if self.given:
            solved = self._scale_to_constraints(self.given, solved)
        # Epochs that hardly fix the fit would set the pace for every other, so they are left to be marked.
        usual = float(np.median([found.looseness for _, found in solved]))
        firm = [case for case in solved if case[1].looseness <= 10 * usual]
        loosest = max(range(len(firm)), key=lambda k: firm[k][1].looseness)
        widest = max(
            range(len(firm)), key=lambda k: np.nanmax(firm[k][0].readings) - np.nanmin(firm[k][0].readings)
        )
        others = range(0, len(firm), -(-len(firm) * len(self.network) // _TRIED_NODES))
        return [firm[k][0] for k in dict.fromkeys((0, loosest, widest, *others))]

    def _choose_precision(self) -> None:
        """Has nodes log their unknowns too, if a prediction is the small sum of large terms."""
        held, blueprint, terms = self.held, self.blueprint, 0.0
        batches: list[Ints] = (
            [np.arange(len(held.features))]
            if len(self.chosen) == 1 or not held.table
            else groups(held.table.batches)
        )
        for rows, index in zip(batches, self.chosen, strict=True):
            frame = self.frames[index]
            sizes = np.abs(held.features[rows]).max(axis=0) @ np.abs(frame.whitening).sum(axis=1)
            terms = max(terms, sizes * np.sqrt(self.rows_each), abs(frame.offset) / frame.spread / 10)
        if terms > _LARGEST_TERMS:
            scalars_of(blueprint)["precise"], blueprint.unnamed = True, len(held.names) + 1

    def problem(self) -> tuning.AgreementProblem:
        network, blueprint, size = self.network, self.blueprint, len(self.held.names)
        samples, spread = self._samples(), float(self._target_spreads().max())
        self._choose_precision()
        # The most error, in the terms of the tolerance, for a unit of error in each unknown.
        if self.settings.tolerance:
            colourings = frames.of_all_frames(blueprint, "colouring")[np.unique(self.chosen)]
            magnifying = float(np.abs(colourings).sum(axis=2).max())
        else:
            magnifying = blueprint.arrays["gauge"] = np.float64(spread * np.sqrt(size))
        blueprint.tolerance = tuning.ACCURACY * spread
        curvature = algebra.own_terms(in_epoch(blueprint, samples[0].epoch), samples[0].readings)[0]
        bound = tuning.consensus_gain(network, float(np.abs(curvature).sum(axis=2).max(axis=1).mean()))
        problem = tuning.AgreementProblem(
            model=MODELS[blueprint.firmware],
            widths=2 * size,
            samples=samples,
            extremes=self._extremes(),
            headroom=4 if blueprint.firmware == "convex" else 1,
            rho=tuning.usual_rho(network, self.gap),
            gain=lambda rho: float(magnifying) * bound(rho),
            finest=2 * resolution(self._largest(samples) + 4 * magnifying),
            can_spare=lambda node: self._solve(samples[0], node) is not None,
            products=2 * size * size + 4 * self.terms * (size + 2),
            setup_products=size * size * (size + scalars_of(blueprint)["rows"] + self.terms),
        )
        if self.given:
            problem.widths = 2 * np.bincount(blueprint.arrays["tie_links"], minlength=len(network.senders))
            problem.gain, problem.judge = None, self._judge
            problem.stirred = [Sample(_stirred(blueprint, samples[0].readings), samples[0].epoch)]
        if "width" in blueprint.scalars:
            tuning.within_width(blueprint, problem, blueprint.scalars["width"])
            problem.coarsest *= magnifying / float(np.median(self._target_spreads())) / size
        return problem

    def stricter(self, samples: Sequence[Sample], spare: Sequence[int]) -> Floats:
        """For each node: how much more error a residual can leave without it, beyond what the probe shows.

        The test for rest was measured with all nodes, whose constraints may hold the fit far more firmly.
        """

        def give(without: int) -> float:
            solved = filter(None, (self._solve(sample, without) for sample in samples))
            return max((found.give / max(1.0, found.looseness) for found in solved), default=0.0)

        usual, factors = give(-1), np.ones(len(self.network))
        for node in spare:
            factors[node] = float(f"{max(1.0, give(node) / usual):.2g}")
        return factors

    def _answer(self, sample: Sample) -> Floats:
        found = self._solve(sample)
        assert found is not None
        return algebra.coefficients(in_epoch(self.blueprint, sample.epoch), found.unknowns)

    def _largest(self, samples: list[Sample]) -> float:
        """Of the numbers whose rounding the tolerance must allow for."""
        if self.blueprint.unnamed and self.held.table:
            return 0.0
        if self.settings.tolerance and not self.blueprint.unnamed:
            return max(float(np.abs(self._answer(each)).max()) for each in samples)
        return max(abs(frame.offset) for frame in self.frames)

    def _fixed_by_squares(self) -> bool:
        """Whether a width so large that every row counts in full would fix some epoch's fit."""
        widest = replace(self.blueprint, scalars=self.blueprint.scalars | {"width": UNKNOWN})
        return any(
            algebra.solve(self.network, in_epoch(widest, each.epoch), each.readings, -1)
            for each in self._epochs()
        )

    def _judge(self, sample: Sample) -> Callable[[Floats], float]:
        frame, wanted = in_epoch(self.blueprint, sample.epoch), self._answer(sample)

        def error(results: Floats) -> float:
            misses = results[:, : wanted.shape[1]] - wanted
            return float(
                np.abs(algebra.in_predictions(frame, misses) if "gauge" in frame.arrays else misses).max()
            )

        return error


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
