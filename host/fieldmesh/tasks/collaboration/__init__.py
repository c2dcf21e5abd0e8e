"""The collaboration task: senders mix their neighbours' readings, and one node estimates what lies behind."""

from fieldmesh.tasks.collaboration.task import Task as Task
