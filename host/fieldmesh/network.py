"""The class of the `network` that a task of your own is given."""

from fieldmesh.project.network import Network

__all__ = ["Network"]
