"""What the host's halves of these tasks share: saying which key to change when readings are marked."""

import math
from dataclasses import replace

import numpy as np

from fieldmesh.contract import Design, Epoch, HostTask
from fieldmesh.contract.model import Trial
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.model import AgreeingModel, usable
from fieldmesh_node import plan, record
from fieldmesh_node.tasks.agreement.method import UNKNOWN

_LONGER = 20  # times the design's rounds: how long a remedy is tried
_MOST_TRIED = 3_000_000  # rounds times nodes


class AgreementTask(HostTask):
    def model(self, design: Design) -> AgreeingModel:
        raise NotImplementedError

    def outcome(self, run: Run) -> list[tuple[str, bool]]:
        """The latest answer, in words."""
        raise NotImplementedError

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        reasons = run.summary.reasons
        suspect = (reasons[record.MOVING] or reasons[record.UNDETERMINED]) and not run.health.advice()
        epoch = next(filter(_is_stuck, map(run.epoch, reversed(run.numbers))), None) if suspect else None
        remedy = epoch and self._remedy(run.design, epoch)
        return self.outcome(run) + ([(f"Epoch {epoch.number} {remedy}", False)] if epoch and remedy else [])

    def _remedy(self, design: Design, epoch: Epoch) -> str:
        """Reruns the epoch's readings on the array model for longer. "" if they were not to blame."""
        blueprint, present = design.blueprint, epoch.readings[usable(epoch.readings)]
        if not len(present):
            return ""
        central, width = self.central(design, epoch, -1), blueprint.scalars.get("width")
        if width and (central is None or (epoch.status == record.UNDETERMINED).all()):
            widest = replace(blueprint, scalars=blueprint.scalars | {"width": UNKNOWN})
            if self.central(replace(design, blueprint=widest), epoch, -1) is None:
                return ""
            return f"has too few readings within {width:g} of the fit to fix it. Raise width under [task]."
        if central is None:
            return ""
        rounds = design.timing.rounds
        needed, excess = self._rerun(design, epoch)
        if needed > rounds / 1.3:
            enough = min(math.ceil(1.5 * needed), plan.MAX_ROUNDS)
            return f"needs more than {rounds} rounds for its readings. Set rounds = {enough} under [task]."
        if needed:
            return ""
        text = "does not settle"
        if present.shape[1] == 1:
            text = f"has readings from {present.min():.6g} to {present.max():.6g}, and does not settle"
        keys = (
            f"set tolerance to {3 * excess * blueprint.tolerance:.1g} or more"
            if excess < 1e3
            else "raise tolerance"
        )
        also = ", or set typical and spread under [sensor] to suit them" if "span" in blueprint.arrays else ""
        return (
            f"{text} to within {blueprint.tolerance:.2g} in single precision. If the readings are sound, "
            f"{keys} and raise rounds under [task]{also}."
        )

    def _rerun(self, design: Design, epoch: Epoch) -> tuple[int, float]:
        """The rounds after which all nodes settle, or else 0; and the last residuals over `rest`."""
        model, timing = self.model(design), design.timing
        trial = Trial(design.network, model, timing.window, timing.reach)
        trial.begin(epoch.number, epoch.readings)
        limit = min(_LONGER * timing.rounds, plan.MAX_ROUNDS, _MOST_TRIED // len(design.network))
        while trial.round < max(limit, timing.rounds):
            trial.step()
            if trial.settled_round.all():
                return trial.round, 1.0
        return 0, float(np.max(model.unrest)) / model.scalars["rest"]


def _is_stuck(epoch: Epoch) -> bool:
    """Whether every node took part and heard its neighbours, and yet some did not come to rest."""
    unrest = np.isin(epoch.status, (record.MOVING, record.UNDETERMINED))
    return bool(unrest.any() and (unrest | epoch.settled).all() and (epoch.without < 0).all())
