"""From a project to what each node needs: the design, its timing, the configs and the network key."""

from fieldmesh.contract import Design
from fieldmesh.provision.build import design_for, make_design
from fieldmesh.provision.configs import node_config
from fieldmesh.provision.key import network_key

__all__ = ["Design", "design_for", "make_design", "network_key", "node_config"]
