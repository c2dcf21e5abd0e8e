"""Pure mathematics, arrays in and out: weights, precoders and the slot schedule."""

from fieldmesh.design.collaboration import collaboration_weights
from fieldmesh.design.precoding import precoders
from fieldmesh.design.subspace import subspace_weights

__all__ = ["collaboration_weights", "precoders", "subspace_weights"]
