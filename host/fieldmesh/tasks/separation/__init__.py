"""The separation task: from an instantaneous mixture at each node, the weights that give the sources back."""

from fieldmesh.tasks.separation.task import Task as Task
