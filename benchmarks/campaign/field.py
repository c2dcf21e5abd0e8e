"""The field task, against an independent fit to the readings that each estimate claims to cover."""

import numpy as np

from benchmarks.campaign import solvers
from benchmarks.campaign.site import ReadingSite, pick, readings_for
from benchmarks.support import fits


def is_right(design, basis, epoch, node):
    """A `basis` of None is the one that the design chose, with its prior and its nodes' offsets."""
    scalars, arrays, tolerance = design.blueprint.scalars, design.blueprint.arrays, design.blueprint.tolerance
    means, noise, ridge = np.zeros(len(epoch.status)), np.ones(len(epoch.status)), None
    if basis is None:
        basis, means, noise = arrays["basis"], arrays.get("means", means), arrays["noise"]
        ridge = arrays.get("ridge")
    ridge = np.zeros(basis.shape[1]) if ridge is None else ridge
    readings = readings_for(epoch, node) - means
    present = np.isfinite(readings)
    rows, targets = basis[present] / noise[present, None], readings[present] / noise[present]
    estimate = epoch.values[node, 0] - means[node]
    if not present.any():
        return False
    if scalars["cost"] == "absolute":
        if not epoch.settled[node]:
            return False  # not worth three linear programs
        low, high = solvers.absolute_range(rows, targets, basis[node])
    else:
        problem = rows, targets, scalars["width"] if scalars["cost"] == "huber" else np.inf, ridge
        low = high = basis[node] @ solvers.huber(*problem)
        if epoch.settled[node] and abs(estimate - low) > tolerance:
            low, high = solvers.huber_range(*problem, basis[node])
    return low - tolerance <= estimate <= high + tolerance


def wrong(run, basis):
    """How many of a run's settled estimates are not right."""
    return sum(
        not is_right(run.design, basis, epoch, node)
        for epoch in run.epochs()
        for node in np.flatnonzero(epoch.settled)
    )


class Field(ReadingSite):
    def __init__(self, folder, random):
        super().__init__(folder, random)
        task = {
            "basis": pick(random, constant=2, plane=5, auto=3),
            "cost": pick(random, squared=3, huber=6, absolute=1),
            "method": pick(random, sums=3, gather=3, auto=4),
            "width": 3.0,
            "alarm": "auto" if random.random() < 0.3 else 3.0,
        }
        if task["cost"] == "absolute":
            task |= {"method": "gather", "width": None}
        if task["method"] == "sums" and task["basis"] != "constant":
            self.write(random, task, shapes=((3, 2), (4, 2), (3, 3)), reach=(13, 20))
        else:
            self.write(random, task, shapes=((5, 1), (3, 2), (4, 2), (3, 3), (4, 3)))
        columns = {"constant": 1, "plane": 3}.get(task["basis"])
        self.basis = fits.plane(self.positions)[:, :columns] if columns else None

    def is_right(self, epoch, node):
        return is_right(self.design, self.basis, epoch, node)
