"""What the `view` of a task of your own puts into the report."""

from fieldmesh.contract.parts import Part, label

__all__ = ["Part", "label"]
