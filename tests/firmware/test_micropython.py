"""The firmware under the real interpreter, with configs written out here rather than designed."""

import numpy as np
import pytest

from fieldmesh_node import config, record
from support.stepping import run_kernels

READINGS = [20.0, 21.5, None, 23.0, 19.0]
PLACES = np.arange(5.0)
BASIS = np.linalg.qr(np.column_stack([np.ones(5), PLACES]))[0]


def line_fit():
    present = [i for i, y in enumerate(READINGS) if y is not None]
    return np.polyval(np.polyfit(PLACES[present], [READINGS[i] for i in present], 1), PLACES)


def config_of(node, task):
    others = [j for j in range(5) if j != node]
    scalars = {
        **{"design": "0123456789abcdef", "node": node, "name": str(node), "task": task, "board": {}},
        **{"round_us": 25_000, "slot_us": 5000 * node, "rounds": 150, "idle_rounds": 2, "period_rounds": 0},
        **{"beacon_rounds": 20, "listen_us": 500_000, "lead_rounds": 10, "window": 5, "reach": 2},
        **{"flood_rounds": 10, "patience": 30, "staleness": 0.4, "levels": 0, "relay_bytes": 512},
    }
    params = {
        **{"offset": 20.0, "spread": 2.0, "rest": 2e-4, "cost": "squared", "width": 0, "noise": 1.0},
        **{"alarm": 0, "quantum": 2**-16, "damping": 0.8, "follow": 0.2, "quorums": 0, "all_quorums": 1},
        **{"sensing": True, "boost": 1.0, "step": 0.5, "diminishing": False},
    }
    complement = np.eye(5) - BASIS @ BASIS.T  # on a complete graph, L may be the whole projector
    arrays = {
        "neighbours": ("H", others),
        "costs": ("B", [1] * 4),
        "spare": ("B", [0] * 5),
        "stretch": ("B", []),
        "task.rows": ("f", [*complement[node, others], 0.0]),
        "task.gaps": ("f", [1.0]),
        "task.lost_quorums": ("i", [0]),
        "task.basis": ("f", BASIS.ravel()),
        "task.noises": ("f", np.ones(5)),
    }
    return config.encode(
        scalars | {f"task.{name}": value for name, value in params.items()},
        {name: (code, np.array(values, code).tobytes()) for name, (code, values) in arrays.items()},
    )


@pytest.mark.parametrize(("task", "loss"), [("field", 0.2), ("gather", 0.2), ("edispo", 0.0)])
def test_five_nodes_reach_the_least_squares_line(program, tmp_path, task, loss):
    configs = [config_of(node, task) for node in range(5)]
    readings = [None if reading is None else [reading] for reading in READINGS]
    records = run_kernels(program, tmp_path, configs, readings, epochs=2, loss=loss)
    results = [r for r in records if r.kind == record.RESULT]
    assert sorted((r.epoch, r.node) for r in results) == [(e, n) for e in range(2) for n in range(5)]
    for result in results:
        assert result.status == record.SETTLED
        assert result.values[0] == pytest.approx(line_fit()[result.node], abs=2e-4)
