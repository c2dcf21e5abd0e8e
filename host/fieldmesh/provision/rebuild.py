"""Stands in for a design that is lost, from its project and the config of one node that ran it.

The project gives the nodes, the links and what the results mean. The config gives the id, the timing and
the task's settings as they were deployed. The weights are today's, so the stand-in serves for reading
records, and must never be deployed.
"""

from dataclasses import fields, replace
from pathlib import PurePath

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.contract.timing import Timing
from fieldmesh.design.schedule import slots
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import silent
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh_node import contract
from fieldmesh_node.config import Config

_WARNING = (
    "The design was rebuilt from the project and a board. Readings and results are the boards' own. The "
    "central answers hold if the project is as it was deployed, and the design's other figures are today's."
)


def rebuilt_design(project: Project, config: Config) -> Design:
    """Refuses a project under which the node's records would be misread."""
    task, network = task_for(project), Network.of(project)
    if network.ids[config.node : config.node + 1] != (config.name,):
        raise FieldmeshError(f"node {config.name} had another place in the node table")
    if network.neighbours(config.node).tolist() != list(config.neighbours):
        raise FieldmeshError(f"node {config.name} had other neighbours")
    # Not `make_design`: whether today's firmware would fit the period and the heap does not matter here.
    blueprint = task.as_deployed(task.plan(project, network, silent), config.params)
    firmware = blueprint.firmware
    named = f"user:{PurePath(firmware).stem}" if firmware.endswith(".py") else firmware
    if contract.module_of(named) != contract.module_of(config.task):
        raise FieldmeshError("it has another task or method")

    colours = slots(network.delivery)
    slot_count = int(colours.max()) + 1
    held = {each.name: getattr(config, each.name) for each in fields(Timing) if each.name in vars(config)}
    held.setdefault("slot_width_us", config.round_us // slot_count)  # the first release's configs lack it
    timing = Timing(slot_count=slot_count, standby=config.spare_below > 0, **held)
    profiles = [name or project.settings.board.profile for name in project.nodes.boards]
    boards = dict.fromkeys(profiles, config.board)
    design = Design(
        project.kind,
        network,
        blueprint,
        timing,
        colours,
        profiles,
        boards,
        warnings=[_WARNING],
        id=config.design,
    )
    # Settings that reach a node as they are, such as a cost's width, are taken back from it.
    today = task.node_params(design, config.node)
    deployed = {
        name: config.params[name]
        for name, value in blueprint.scalars.items()
        if isinstance(value, int | float | str) and today.get(name) is value and name in config.params
    }
    design.blueprint = replace(blueprint, rounds=config.rounds, scalars=blueprint.scalars | deployed)
    return design
