"""The host's half: the task's keys, its design, each node's parameters, and the answer to score against."""

import numpy as np

from fieldmesh.project import Section
from fieldmesh.tasks import Blueprint, HostTask
from fieldmesh.tasks.model import flood_rounds


class Settings(Section):
    limit: float  # a highest reading above this raises every node's alarm


class Task(HostTask):
    Settings = Settings
    summary = "the highest reading"

    def plan(self, project, network, progress):
        return Blueprint(
            firmware="my_node.py",
            rounds=3 * flood_rounds(network),  # for the news to spread, then the calm, and to spare
            payload_bytes=4,
            names=["estimate", "alarm"],
            tolerance=1e-3,
            scalars={"limit": project.task_settings(Settings).limit},
        )

    def node_params(self, design, node):
        return {"limit": design.blueprint.scalars["limit"]}

    def central(self, design, epoch, without):
        if np.isnan(epoch.readings).all():
            return None
        return np.full((len(design.network), 1), np.nanmax(epoch.readings))
