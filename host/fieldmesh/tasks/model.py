"""What a task of your own needs to work out its rounds, and to run on the engine `model`."""

from fieldmesh.contract.model import Model, Trial, flood_rounds, per_node, reach, rounds_to_settle

__all__ = ["Model", "Trial", "flood_rounds", "per_node", "reach", "rounds_to_settle"]
