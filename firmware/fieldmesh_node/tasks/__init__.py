"""The algorithms, one package to a family. A task of your own extends `NodeTask`."""

from fieldmesh_node.contract import NodeTask as NodeTask
from fieldmesh_node.contract import load as load
from fieldmesh_node.contract import module_of as module_of
