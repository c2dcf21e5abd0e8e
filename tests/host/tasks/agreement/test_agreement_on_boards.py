"""Deployed to virtual boards, and collected over one cable."""

import pytest

from benchmarks.support import agreement
from support.boards import run_on_boards


@pytest.mark.parametrize(
    ("make", "keys"),
    [(agreement.average, {}), (agreement.regression, {"rows": 3}), (agreement.budget, {})],
    ids=["average", "regression", "budget"],
)
def test_three_boards_find_the_outside_answer(program, tmp_path, make, keys):
    program("micropython")
    # Processes on a busy machine miss frames, so the design allows for that.
    case = make(tmp_path, (3, 1), network={"range_m": 3, "loss": 0.2}, **keys)
    with run_on_boards(tmp_path, epochs=2) as run:
        assert run.summary.settled >= 3
        assert max(map(case.miss, run.epochs())) < case.design.blueprint.tolerance
