"""The precoding task: the host designs joint-transmission precoders, and each node applies its own."""

from fieldmesh.tasks.precoding.task import Task as Task
