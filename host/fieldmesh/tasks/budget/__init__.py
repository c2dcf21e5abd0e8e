"""The budget task: nodes split a total by their own costs and limits, with no master."""

from fieldmesh.tasks.budget.task import Task as Task
