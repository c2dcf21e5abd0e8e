"""The built-in tasks, one package each, and the names that a task of your own builds on."""

from fieldmesh.contract import Blueprint, Epoch, HostTask, Inputs

__all__ = ["Blueprint", "Epoch", "HostTask", "Inputs"]
