"""The regression task: least squares on data that no node holds whole, shared or tied by constraints."""

from fieldmesh.tasks.regression.task import Task as Task
