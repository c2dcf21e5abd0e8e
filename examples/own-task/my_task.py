"""The host's half: the task's keys, its design, each node's parameters, and the answer to score against."""

import numpy as np

from fieldmesh.project import Section
from fieldmesh.tasks import Blueprint, HostTask
from fieldmesh.tasks.model import flood_rounds


class Settings(Section):
    """The keys that this task takes under [task] in fieldmesh.toml."""

    limit: float  # a highest reading above this raises every node's alarm


class Task(HostTask):
    Settings = Settings
    summary = "the highest reading"

    def plan(self, project, network, progress):
        """Says what the nodes run, and how much time and room they need for it."""
        return Blueprint(
            firmware="my_node.py",  # the node's half, beside this file
            # News crosses the network in `flood_rounds`. The highest reading crosses once, word that
            # nothing changes any more crosses once, and the third time is a margin for lost frames.
            rounds=3 * flood_rounds(network),
            payload_bytes=4,  # the most that the node's `send` writes
            names=["estimate", "alarm"],  # of the numbers that its `result` returns
            tolerance=1e-3,  # a result this close to `central` counts as right
            scalars={"limit": project.task_settings(Settings).limit},  # kept with the design
        )

    def node_params(self, design, node):
        """What that node finds in `config.params`."""
        return {"limit": design.blueprint.scalars["limit"]}

    def central(self, design, epoch, without):
        """The right answer, as a row for each node, or None if there is none. A missing reading is NaN."""
        if np.isnan(epoch.readings).all():
            return None
        return np.full((len(design.network), 1), np.nanmax(epoch.readings))
