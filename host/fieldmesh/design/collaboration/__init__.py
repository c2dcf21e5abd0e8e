"""Weights with which sensors mix their neighbours' readings before sending them to a fusion node."""

from fieldmesh.design.collaboration.fitting import SensorModel, fit_sensor_model
from fieldmesh.design.collaboration.result import CollaborationWeights
from fieldmesh.design.collaboration.weights import METHODS, collaboration_weights

__all__ = ["METHODS", "CollaborationWeights", "SensorModel", "collaboration_weights", "fit_sensor_model"]
