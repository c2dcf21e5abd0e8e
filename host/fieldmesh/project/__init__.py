"""Reads and checks what users write: the project file and the tables it names."""

from fieldmesh.project.nodes import Nodes
from fieldmesh.project.project import Project, load_project
from fieldmesh.project.readings import Readings
from fieldmesh.project.settings import Section
from fieldmesh.tables.table import Table

__all__ = ["Nodes", "Project", "Readings", "Section", "Table", "load_project"]
