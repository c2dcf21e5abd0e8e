"""What a task is, and what passes between it and the rest of the host. No task is named here."""

from fieldmesh.contract.blueprint import Blueprint as Blueprint
from fieldmesh.contract.design import Design as Design
from fieldmesh.contract.epoch import Epoch as Epoch
from fieldmesh.contract.epoch import Inputs as Inputs
from fieldmesh.contract.task import HostTask as HostTask
from fieldmesh.contract.work import Work as Work
