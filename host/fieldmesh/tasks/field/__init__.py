"""The field task: every node estimates the field at its own place, as a fit of all readings to a basis."""

from fieldmesh.tasks.field.task import Task as Task
