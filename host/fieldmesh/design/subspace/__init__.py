"""Weights W with which a network projects its readings onto the span of a basis U.

W is symmetric and zero off the links, and WU = U. Its rate is the norm of W less the projector onto U: the
share of the error that is left after a round of x <- Wx. Minimising it is problem (23) of Di Lorenzo,
Barbarossa and Sardellitti, "Distributed signal processing and optimization based on in-network subspace
projections".
"""

from fieldmesh.design.subspace._mending import mending_links, mending_range
from fieldmesh.design.subspace._problem import Infeasible, SubspaceWeights
from fieldmesh.design.subspace._standby import standby_weights
from fieldmesh.design.subspace._weights import subspace_weights

__all__ = [
    "Infeasible",
    "SubspaceWeights",
    "mending_links",
    "mending_range",
    "standby_weights",
    "subspace_weights",
]
