"""The host's half of the precoding task, as the rest of Fieldmesh calls it."""

from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, HostTask, Inputs
from fieldmesh.contract.model import Model
from fieldmesh.contract.parts import Part
from fieldmesh.design.export import SUFFIXES, encode_arrays
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.project.outputs import replacing
from fieldmesh.runs import Run
from fieldmesh.tasks.precoding import designer, signals, sources, starter
from fieldmesh.tasks.precoding.params import PrecodingParams, scalars_of
from fieldmesh.tasks.precoding.settings import Settings

_AGREEMENT = 1e-3  # between the powers that the nodes' output gives and the designed ones
_QUEUE_FLOOR_BYTES = 1024


class Task(HostTask):
    Settings = Settings
    summary = "antenna samples for transmitters that serve users jointly"

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        return designer.make_blueprint(project, network, progress)

    def node_params(self, design: Design, node: int) -> PrecodingParams:
        scalars, weights = scalars_of(design.blueprint), signals.weights(design.blueprint)[node]
        used = np.flatnonzero(weights.any(axis=1))
        return {
            "block": scalars["block"],
            "per_round": scalars["per_round"],
            "streams": weights.shape[0],
            "antennas": weights.shape[1],
            "used": used.astype(np.uint16),
            "weights": np.stack([weights[used].T.real, weights[used].T.imag], axis=-1),
        }

    def how_to_shrink(self, design: Design, excess_bytes: int) -> str:
        blueprint = design.blueprint
        # The queue of records grows with the block too, but for a small part that stays.
        by_block = blueprint.state_bytes + max(0, design.timing.relay_bytes - _QUEUE_FLOOR_BYTES)
        block = int(scalars_of(blueprint)["block"] * (1 - excess_bytes / by_block))
        return f"Set block = {block} under [task]" if block >= 1 else "Use fewer antennas, users or streams"

    def inputs(self, project: Project, design: Design) -> Inputs:
        """Every transmitter is fed the same symbols. Zeros fill the last block."""
        settings = project.task_settings(Settings)
        symbols = sources.read_symbols(project, settings, design.blueprint.arrays["precoders"].shape[1])
        symbols = np.pad(symbols, [(0, -len(symbols) % settings.block), (0, 0), (0, 0)])
        rows = signals.as_pairs(symbols.reshape(len(symbols) // settings.block, -1))
        return Inputs(np.broadcast_to(rows[:, None], (len(rows), len(design.network), rows.shape[1])))

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats:
        return signals.precode(design.blueprint, epoch.readings)

    def model(self, design: Design) -> Model:
        return signals.TransmittersModel(design.blueprint)

    def provisions(self, design: Design) -> dict[str, Any]:
        return designer.stored(design.blueprint).arrays()

    def export(self, run: Run, path: Path) -> list[Path]:
        """The blocks as arrays: samples (epochs, nodes, instants, antennas), and the symbols behind them."""
        if path.suffix.lower() not in SUFFIXES:
            raise FieldmeshError(f"{path}: a precoding run is exported as one of {', '.join(SUFFIXES)}.")
        if not run.numbers:
            raise FieldmeshError(f"{run.path} holds no finished epoch. Let the network run for longer.")
        blueprint, epochs = run.design.blueprint, list(run.epochs())
        users = blueprint.arrays["precoders"].shape[1]
        symbols = []
        for epoch in epochs:
            by_node = signals.symbols_of(blueprint, epoch.readings)
            known = by_node[np.isfinite(by_node).all(axis=(1, 2)).argmax()]
            symbols.append(known.reshape(len(known), users, -1))
        arrays = {
            "epochs": np.array(run.numbers),
            "symbols": np.array(symbols),
            "samples": np.array([signals.samples_of(blueprint, epoch) for epoch in epochs]),
        }
        with replacing(path) as draft:
            draft.write_bytes(encode_arrays(arrays, path))
        return [path]

    def figures(self, run: Run) -> dict[str, Any]:
        result, measured = designer.stored(run.design.blueprint), signals.measure(run)

        def finite(values: Floats) -> list[float | None]:
            return [float(value) if np.isfinite(value) else None for value in values]

        ids = run.design.network.ids
        return {
            "objective": result.objective,
            "upper_bound": result.upper_bound,
            "gap": result.gap,
            "serves": {
                name: np.flatnonzero(row).tolist() for name, row in zip(ids, result.serving, strict=True)
            },
            "unserved": result.unserved.tolist(),
            "sinr_db": finite(10 * np.log10(np.where(result.sinr > 0, result.sinr, np.nan))),
            "rate": finite(result.rate),
            "sum_rate": finite(result.rate.sum(keepdims=True))[0],
            "power": dict(zip(ids, result.power.tolist(), strict=True)),
            "worst_leakage": float(result.leakage.max()),
            "received_power_error": measured.deviation if measured else None,
        }

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        result, measured = designer.stored(run.design.blueprint), signals.measure(run)
        if measured is None:
            text = "The run has too few symbols from some node to measure signal and leakage powers."
            found = [(text, False)]
        else:
            text = (
                "Passed through the channels, the nodes' output gives the designed signal and leakage powers "
                f"to a relative error of {measured.deviation:.1e}."
            )
            found = [(text, measured.deviation < _AGREEMENT)]
        found += [(text, False) for text in designer.shortfall(result)]
        return found + [(designer.unserved_users(result), False)] * bool(len(result.unserved))

    def view(self, run: Run) -> list[Part]:
        from fieldmesh.tasks.precoding.view import parts

        return parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
