"""Algorithms 8 to 14 by name. As printed they exchange too much, so they run on the engine `model`."""

from typing import Any

import numpy as np
from scipy import sparse

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract import Blueprint, Epoch
from fieldmesh.contract.model import Model, per_node
from fieldmesh.design.separation import consensus, online
from fieldmesh.design.separation.clip import instants
from fieldmesh.design.subspace import subspace_weights
from fieldmesh.project.network import Network
from fieldmesh.tasks.separation import method
from fieldmesh.tasks.separation.method import Demixer, Job, SeparationMethod
from fieldmesh_node import plan, record
from fieldmesh_node.frame import MAX_PAYLOAD

_SAMPLES = 30_000
_SCHEME2_BATCH = 50
_SCHEME2_ROUNDS = 40_000  # by default; fewer samples are used if they would take more
_AGREEMENT = 1e-4  # of the sources' size
_MOST_ITERATIONS = 2000
_MOST_NODES = 400  # the rules hold W as a dense matrix
_TOLERANCE = 0.03  # of the largest weight: rules this steep make much of a small error in y


def _levelled(blueprint: Blueprint, readings: Floats) -> Floats:
    readings = np.nan_to_num(readings.astype(float))
    return np.asarray((readings - readings.mean(axis=1, keepdims=True)) * blueprint.arrays["gain"][:, None])


def _steps(blueprint: Blueprint) -> Floats:
    scalars = blueprint.scalars
    usual = online.usual_steps(scalars["algorithm"], scalars["samples"], scalars["batch"])
    return np.full_like(usual, scalars["step"]) if scalars["step"] else usual


def _consensus(network: Network, blueprint: Blueprint) -> consensus.Consensus:
    if blueprint.scalars["consensus"] == "averaging":
        return consensus.Averaging(network.adjacency, blueprint.arrays["link_weights"])
    if blueprint.scalars["consensus"] == "fusion":
        return consensus.FusionCentre()
    return consensus.Amm(network.adjacency)


def _exact_rule(network: Network, blueprint: Blueprint) -> online.LearningRule:
    """The rule as it goes with no loss and perfect consensus, which makes 13 and 14 into 8 and 9."""
    algorithm = blueprint.scalars["algorithm"]
    if "start" in blueprint.arrays:
        return online.Central(blueprint.arrays["start"], likelihood=algorithm in (8, 13))
    return online.Scheme1(network.adjacency.toarray(), algorithm)


def _by_node(blueprint: Blueprint, rule: online.LearningRule) -> Floats:
    if rule.ran_away():
        return np.zeros((len(blueprint.arrays["gain"]), blueprint.scalars["outputs"]))
    if "start" in blueprint.arrays:
        return rule.demixer().T
    return method.packed(rule.matrix, blueprint.arrays["groups"])


class Printed(SeparationMethod):
    def make_blueprint(self, job: Job) -> Blueprint:
        settings, network, nodes = job.settings, job.network, len(job.network)
        if nodes > _MOST_NODES:
            raise job.project.problem(
                "task.method", f"{settings.method} runs on at most {_MOST_NODES} nodes. Use the default."
            )
        algorithm = int(settings.method.removeprefix("algorithm"))
        batch = settings.batch or (_SCHEME2_BATCH if algorithm > 12 else 1)
        gain = online.gains(
            job.samples, network.adjacency.toarray() if 10 <= algorithm <= 12 else None, algorithm
        )
        blueprint = Blueprint(
            firmware="",
            rounds=0,
            payload_bytes=0,
            names=[],
            tolerance=_TOLERANCE,
            self_certain=True,
            adapts=False,
            scalars={"algorithm": algorithm, "batch": batch, "step": settings.step, "iterations": 1},
            arrays={"gain": gain},
        )
        if 10 <= algorithm <= 12:
            groups = blueprint.arrays["groups"] = method.closed_neighbourhoods(network)
            outputs, floats = groups.shape[1], 2
            blueprint.names = [*(f"weight {k + 1}" for k in range(outputs)), "messages", "power"]
        else:
            outputs = settings.outputs or job.sources
            if not job.sources <= outputs <= nodes:
                raise job.project.problem(
                    "task.outputs", f"must be from {job.sources}, the sources, to {nodes}, the nodes."
                )
            start = online.start_for(np.nan_to_num(job.samples) * gain[:, None], outputs)
            blueprint.arrays["start"] = start.T * nodes**0.5 if algorithm in (8, 13) else start
            blueprint.names = [f"output {p + 1} weight" for p in range(outputs)]
            floats = 2 * outputs if algorithm > 12 else 1
        blueprint.payload_bytes = min(4 * floats * batch, MAX_PAYLOAD)
        blueprint.scalars |= {"outputs": outputs, "frame_samples": MAX_PAYLOAD / (4 * floats)}
        if algorithm > 12:
            self._design_consensus(job, blueprint)
        self._take_samples(job, blueprint)
        return blueprint

    def _design_consensus(self, job: Job, blueprint: Blueprint) -> None:
        settings, network, scalars = job.settings, job.network, blueprint.scalars
        scalars["consensus"] = settings.consensus
        if settings.consensus == "averaging":
            fastest = subspace_weights(network.adjacency, np.ones((len(network), 1))).weights
            blueprint.arrays["link_weights"] = network.per_link(sparse.csr_array(fastest))
        needed = settings.iterations
        if needed is None:
            b = _levelled(blueprint, job.samples[:, instants(job.samples.shape[1], 50)])
            agreeing = _consensus(network, blueprint)
            rule = online.Scheme2(blueprint.arrays["start"], scalars["algorithm"] == 13, agreeing)
            rule.ask(b)
            delivery = None if settings.consensus == "averaging" else network.link_delivery
            needed = consensus.rounds_to_agree(
                agreeing, rule.demixer() @ b, _AGREEMENT, delivery, _MOST_ITERATIONS
            )
        scalars["iterations"] = needed or _MOST_ITERATIONS
        scalars["frame_samples"] /= scalars["iterations"]
        blueprint.facts["Consensus"] = f"{settings.consensus}, {scalars['iterations']} rounds for each batch"

    def _take_samples(self, job: Job, blueprint: Blueprint) -> None:
        settings, scalars, length = job.settings, blueprint.scalars, job.samples.shape[1]
        batch, iterations = scalars["batch"], scalars["iterations"]
        usual = min(_SAMPLES, max(1, _SCHEME2_ROUNDS // iterations) * batch)
        batches = (settings.samples or usual) // batch
        blueprint.rounds, scalars["samples"] = batches * iterations, batches * batch
        if blueprint.rounds > plan.MAX_ROUNDS:
            raise job.project.problem(
                "task.samples",
                f"would take {blueprint.rounds:,} rounds, and an epoch has at most {plan.MAX_ROUNDS:,}. "
                "Use fewer samples or a larger batch.",
            )
        count = scalars["samples"]
        chosen = instants(length, count) if settings.order == "spread" else np.arange(count) % length
        clips = blueprint.arrays["clips"] = method.as_replayed(job.samples[:, chosen])
        rule = online.run(_exact_rule(job.network, blueprint), _levelled(blueprint, clips), _steps(blueprint))
        exact = blueprint.arrays["exact"] = _by_node(blueprint, rule)
        blueprint.tolerance = float(f"{_TOLERANCE * (np.abs(exact).max() or 1):.1g}")
        blueprint.facts["Samples"] = f"{count:,}, {batch} at a time, " + (
            "spread over the recording" if settings.order == "spread" else "in the order of time"
        )
        if rule.ran_away():
            blueprint.warnings.append(f"{settings.method} diverges on this network and these mixtures.")

    def node_params(self, network: Network, blueprint: Blueprint, node: int) -> dict[str, Any]:
        return {}

    def model(self, network: Network, blueprint: Blueprint) -> Model:
        return _RuleModel(network, blueprint)

    def central(self, network: Network, blueprint: Blueprint, epoch: Epoch) -> Floats:
        # The engine `model` has no faults, so every epoch has the readings that the design had.
        return np.asarray(blueprint.arrays["exact"])

    def lossless(self, network: Network, blueprint: Blueprint) -> tuple[Floats, Bools]:
        return blueprint.arrays["exact"], np.full(len(network), blueprint.arrays["exact"].any())

    def demixers(self, network: Network, blueprint: Blueprint, values: Floats, use: Bools) -> list[Demixer]:
        use = use & values[:, : blueprint.scalars["outputs"]].any()
        assemble = method.from_columns if "start" in blueprint.arrays else method.from_rows
        return assemble(blueprint, values, use)


class _RuleModel(Model):
    """A round is one batch, or in scheme 2 one round of its consensus.

    These algorithms cannot tell what loss or a short consensus has cost them, so the model itself marks a
    result that is not the exact rule's.
    """

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self._network, self._blueprint = network, blueprint
        self._steps, self._iterations = _steps(blueprint), blueprint.scalars["iterations"]

    def begin(self, epoch: int, readings: Floats) -> None:
        network, blueprint = self._network, self._blueprint
        self._batches = np.split(_levelled(blueprint, readings), len(self._steps), axis=1)
        self._rule = _exact_rule(network, blueprint)
        if blueprint.scalars["algorithm"] > 12:
            self._rule = online.Scheme2(
                self._rule.matrix, self._rule.likelihood, _consensus(network, blueprint)
            )
        self._round, self._done = 0, np.zeros(len(network), bool)
        self._ran_away = False

    def step(self, heard: Bools) -> Bools:
        rule, (k, iteration) = self._rule, divmod(self._round, self._iterations)
        if self._ran_away or k == len(self._steps):
            return self._done
        self._round += 1
        b, step, arrived = self._batches[k], self._steps[k], None if heard.all() else heard
        if isinstance(rule, online.Scheme2):
            if not iteration:
                rule.ask(b)
            rule.consensus.step(arrived)
            if iteration + 1 < self._iterations:
                return self._done
        if isinstance(rule, online.Scheme1) and arrived is not None:
            rule.learn(b, step, per_node(self._network, np.logical_and, arrived, 1))
        else:
            rule.learn(b, step)
        self._ran_away = rule.ran_away()
        self._done[:] = k + 1 == len(self._steps)
        return self._done

    def result(self) -> Floats:
        """In scheme 1, a node's weights are followed by the messages and power that it spends per sample."""
        rule, weights = self._rule, _by_node(self._blueprint, self._rule)
        if not isinstance(rule, online.Scheme1):
            return weights
        sent = rule.sent / max(1, self._round * self._blueprint.scalars["batch"])
        return np.column_stack(
            [weights, sent.sum(axis=0), (sent * method.link_powers(self._network)).sum(axis=0)]
        )

    def doubt(self) -> int:
        if self._ran_away:
            return record.RUNAWAY
        miss = np.abs(_by_node(self._blueprint, self._rule) - self._blueprint.arrays["exact"]).max()
        return (
            self._blueprint.scalars.get("doubt", 0)
            if miss < 0.99 * self._blueprint.tolerance
            else record.INEXACT
        )
