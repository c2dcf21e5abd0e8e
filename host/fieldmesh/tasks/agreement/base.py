"""What the host's halves of these tasks share: saying which key to change when readings are marked."""

import math
from dataclasses import replace

import numpy as np

from fieldmesh.contract import Design, Epoch, HostTask
from fieldmesh.contract.model import Trial
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.model import AgreeingModel, usable
from fieldmesh.tasks.agreement.tuning import with_tolerance
from fieldmesh_node import plan, record
from fieldmesh_node.tasks.agreement.base import INSIDE

_LONGER = 20  # times the design's rounds: how long a remedy is tried
_MOST_TRIED = 1_000_000  # rounds times nodes
_FACTORS = (5, 30, 200, 2000, 50_000)  # by which a tolerance or a width is widened, in turn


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
        """Advice that works for these readings on the array model. "" if they are not to blame."""
        blueprint, present = design.blueprint, epoch.readings[usable(epoch.readings)]
        if not len(present):
            return ""
        central, width = self.central(design, epoch, -1), blueprint.scalars.get("width")
        if width and (central is None or (epoch.status == record.UNDETERMINED).all()):
            return self._wider(design, epoch, width)
        if central is None:
            return ""
        rounds, needed = design.timing.rounds, self._rerun(design, epoch)
        if needed > rounds:
            # At the edge of single precision an epoch settles only by luck, which more rounds do not mend.
            wider = replace(design, blueprint=with_tolerance(blueprint, _FACTORS[0] * blueprint.tolerance))
            needed *= not 0 < 3 * self._rerun(wider, epoch) < needed
        if needed > rounds / 1.3:
            enough = _enough(needed)
            return f"needs more than {rounds} rounds for its readings. Set rounds = {enough} under [task]."
        if needed:
            return ""
        text = f"does not settle to within {blueprint.tolerance:.2g}"
        if present.shape[1] == 1:
            text = f"has readings from {present.min():.6g} to {present.max():.6g}, and {text}"
        for factor in _FACTORS:
            tolerance = float(f"{factor * blueprint.tolerance:.1g}")
            if width and tolerance > (1 - INSIDE) * width:
                break
            if needed := self._rerun(replace(design, blueprint=with_tolerance(blueprint, tolerance)), epoch):
                # Twice that, since another tolerance also gets another step.
                more = f" and rounds = {_enough(2 * needed)}" * (2 * needed > rounds / 1.3)
                return f"{text}. If the readings are sound, set tolerance = {tolerance:g}{more} under [task]."
        return f"{text}, nor with many more rounds or a wider tolerance. Check its readings."

    def _wider(self, design: Design, epoch: Epoch, width: float) -> str:
        for factor in (2, *_FACTORS):
            wider = float(f"{factor * width:.2g}")
            blueprint = replace(design.blueprint, scalars=design.blueprint.scalars | {"width": wider})
            tried = replace(design, blueprint=blueprint)
            if self.central(tried, epoch, -1) is not None and self._rerun(tried, epoch):
                return (
                    f"has too few readings within {width:g} of the fit to fix it. "
                    f"Raise width to {wider:g} under [task]."
                )
        return ""

    def _rerun(self, design: Design, epoch: Epoch) -> int:
        """The rounds after which all nodes settle, or else 0."""
        model, timing = self.model(design), design.timing
        trial = Trial(design.network, model, timing.window, timing.reach)
        trial.begin(epoch.number, epoch.readings)
        limit = min(_LONGER * timing.rounds, plan.MAX_ROUNDS, _MOST_TRIED // len(design.network))
        while trial.round < max(limit, timing.rounds):
            trial.step()
            if trial.settled_round.all():
                return 0 if np.any(model.doubt()) else trial.round
        return 0


def _enough(needed: int) -> int:
    return min(math.ceil(1.5 * needed), plan.MAX_ROUNDS)


def _is_stuck(epoch: Epoch) -> bool:
    """Whether every node took part and heard its neighbours, and yet some did not come to rest."""
    unrest = np.isin(epoch.status, (record.MOVING, record.UNDETERMINED))
    return bool(unrest.any() and (unrest | epoch.settled).all() and (epoch.without < 0).all())
