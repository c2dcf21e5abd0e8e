"""The average task: every node learns the mean of the readings present."""

from fieldmesh.tasks.average.task import Task as Task
