"""The Fieldmesh host library. `fieldmesh.design` holds the public mathematics."""

from fieldmesh.errors import FieldmeshError

__all__ = ["FieldmeshError"]
