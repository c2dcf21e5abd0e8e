"""Pure mathematics, arrays in and out: weights, precoders and the slot schedule."""

from fieldmesh.design.collaboration import collaboration_weights
from fieldmesh.design.subspace import subspace_weights

__all__ = ["collaboration_weights", "subspace_weights"]
