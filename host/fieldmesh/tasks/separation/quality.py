"""What a run separated: the weights that it ended with, the sources they give, and how good those are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Epoch
from fieldmesh.design.separation import verify
from fieldmesh.design.separation.scores import Separation, explain, likely_sources, score
from fieldmesh.runs import Run
from fieldmesh.tasks.separation import recordings
from fieldmesh.tasks.separation.designer import method_of
from fieldmesh.tasks.separation.method import Demixer, link_powers
from fieldmesh_node import record

_GOOD_DB = 15


@dataclass(frozen=True, eq=False)
class Recovered:
    design: Design
    epoch: Epoch
    demixers: list[Demixer]  # the first gives the sources
    settled: bool

    @cached_property
    def mixtures(self) -> Floats:
        """The whole recording; or under live sampling the epoch's clips, which only the emulator keeps."""
        return recordings.centred(self.design.blueprint.arrays.get("mixtures", self.epoch.readings))

    @property
    def has_signals(self) -> bool:
        return len(self.mixtures.T) > 1

    @cached_property
    def doubt(self) -> int:
        """Why settled weights are not verified, as a key of `verify.REASONS`; 0 if they are."""
        blueprint = self.design.blueprint
        if blueprint.scalars.get("levelled"):  # then the node has checked them itself
            return 0
        return verify.doubt(self.weights, recordings.usable(self.mixtures), blueprint.scalars["sources"])

    @cached_property
    def _truth(self) -> tuple[Floats, Floats] | None:
        """The mixing, and the covariance of the noise."""
        arrays = self.design.blueprint.arrays
        if "true_clips" in arrays and self.has_signals:
            sources = arrays["true_clips"][self.epoch.number % len(arrays["true_clips"])]
            both = recordings.usable(np.concatenate([self.mixtures, sources]))
            return explain(*np.split(both, [len(self.mixtures)]))
        return (arrays["mixing"], arrays["noise"]) if "mixing" in arrays else None

    @cached_property
    def weights(self) -> Floats:
        """(sources, nodes). They are chosen without the truth, and then put in its order if it is known."""
        weights, count = self.demixers[0].weights, self.design.blueprint.scalars["sources"]
        if len(weights) > count:
            weights = weights[likely_sources(weights, recordings.usable(self.mixtures), count)]
        result = self.scored(weights)
        if result is not None:
            matched = result.outputs[result.outputs >= 0].tolist()
            weights = weights[matched + [row for row in range(len(weights)) if row not in matched]]
        return weights

    @cached_property
    def sources(self) -> Floats:
        """(sources, time), each as the sensor that carries most of it hears it. Gaps are NaN."""
        mixtures = recordings.usable(self.mixtures)
        outputs = self.weights @ mixtures
        heard = outputs @ mixtures.T / np.maximum((outputs**2).sum(axis=1, keepdims=True), 1e-300)
        gain = np.take_along_axis(heard, np.abs(heard).argmax(axis=1, keepdims=True), axis=1)
        return np.asarray(gain * self.weights @ self.mixtures)

    def scored(self, weights: Floats) -> Separation | None:
        return None if self._truth is None else score(weights, *self._truth)

    def by_node(self) -> dict[str, Separation]:
        """For the method in which each node separates alone."""
        alone = {each.node: self.scored(each.weights) for each in self.demixers if each.node is not None}
        return {self.design.network.ids[node]: found for node, found in sorted(alone.items()) if found}

    def unprocessed(self) -> Separation | None:
        """What the best sensor for each source gives."""
        return self.scored(np.eye(len(self.mixtures)))

    def traffic(self) -> dict[str, float]:
        """For Algorithms 10 to 12: messages and power per sample, and the shares saved by keeping silent."""
        network, names = self.design.network, self.design.blueprint.names
        if "power" not in names:
            return {}
        messages, power = np.nansum(
            self.epoch.values[:, [names.index("messages"), names.index("power")]], axis=0
        ).tolist()
        return {
            "messages_per_sample": messages,
            "power_per_sample": power,
            "messages_saved": round(1 - messages / len(network.senders), 5) + 0.0,
            "power_saved": round(1 - power / (float(link_powers(network).sum()) or 1), 5) + 0.0,
        }


def recovered_from(run: Run) -> Recovered | None:
    """From the last epoch with settled weights; failing that, from the last with any."""
    for settled in (True, False):
        for number in reversed(run.numbers):
            if found := recovered_in(run.design, run.epoch(number), settled):
                return found
    return None


def recovered_in(design: Design, epoch: Epoch, settled: bool) -> Recovered | None:
    """From the epoch's settled results, or else from all of them."""
    use = epoch.settled if settled else (epoch.status >= 0) & (epoch.status != record.LEFT_OUT)
    if not use.any():
        return None
    # The weight of a node that gave no signal never met the mixtures, and must not be applied.
    mute = np.isin(np.arange(len(use)), epoch.without[use])
    if design.blueprint.names[-1] == "range":
        mute |= epoch.values[:, -1] == 0
    if settled and design.blueprint.scalars["method"] != "clip" and not (use | mute).all():
        return None  # the design has verified these methods' outputs only as a whole
    values = np.nan_to_num(epoch.values, posinf=0, neginf=0)
    found = [
        Demixer(each.weights * ~mute, each.node)
        for each in method_of(design.blueprint).demixers(design.network, design.blueprint, values, use | mute)
        if each.node is None or use[each.node]
    ]
    return Recovered(design, epoch, found, settled) if found else None


def figures(recovered: Recovered | None) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(("sir_db", "sinr_db", "unprocessed_sir_db")) | {"verified": False}
    if recovered is None:
        return found
    result, raw = recovered.scored(recovered.weights), recovered.unprocessed()
    if result and raw:
        found = {"sir_db": result.sir, "sinr_db": result.sinr, "unprocessed_sir_db": raw.sir}
        found["sir_db_by_source"] = [None if np.isnan(value) else value for value in result.sir_db.tolist()]
        found["sir_db_by_node"] = {name: each.sir for name, each in recovered.by_node().items()}
    return (
        found
        | {"weights_epoch": recovered.epoch.number, "weights_settled": recovered.settled}
        | {"verified": recovered.settled and not recovered.doubt}
        | recovered.traffic()
    )


def findings(recovered: Recovered | None) -> list[tuple[str, bool]]:
    if recovered is None:
        return [("No epoch gave weights, so nothing was separated.", False)]
    result, raw, traffic = recovered.scored(recovered.weights), recovered.unprocessed(), recovered.traffic()
    count, verified = len(recovered.weights), recovered.settled and not recovered.doubt
    if verified:
        text = f"Separated {count} sources"
    else:
        text = f"Found {'unverified' if recovered.settled else 'unsettled'} weights for {count} sources"
    if result and raw:
        good = result.sir >= _GOOD_DB
        text = "Poorly s" + text[1:] if verified and not good else text
        text += f": SIR {result.sir:.1f} dB, SINR {result.sinr:.1f} dB. The best sensors alone give an SIR of"
        found = [(f"{text} {raw.sir:.1f} dB.", good and verified)]
    else:
        found = [(f"{text}, as far as the mixtures alone can show." if verified else f"{text}.", verified)]
    doubt = recovered.doubt
    if not recovered.settled and recovered.has_signals:
        sources = recovered.design.blueprint.scalars["sources"]
        doubt = verify.doubt(recovered.weights, recordings.usable(recovered.mixtures), sources)
    if doubt and (recovered.settled or doubt > 0):
        found.append((f"The outputs cannot be shown to be the sources: {verify.REASONS[doubt]}.", False))
    if recovered.design.blueprint.scalars["method"] == "algorithm12":
        saved = f"{traffic['messages_saved']:.0%} of the messages and {traffic['power_saved']:.0%}"
        found.append((f"Keeping silent saved {saved} of the transmit power.", True))
    return found
