"""Serial work on boards: scan, flash, deploy, survey, collect.

    deploy_boards(project, design, ports, first=0)        # all start together, with empty logs
    collect_run(project, design, ports[:1], path, epochs=3)
    with Remote.open(port) as node:                       # commands to one running node
        node.silence(True)

Names load when first used, so that `scan` and `--help` do not wait for the mathematics.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fieldmesh.fleet.collect import Collector, collect_run
    from fieldmesh.fleet.deploy import deploy_boards
    from fieldmesh.fleet.remote import Remote, Status

__all__ = ["Collector", "Remote", "Status", "collect_run", "deploy_boards"]

_HOMES = {
    "Collector": "collect",
    "collect_run": "collect",
    "deploy_boards": "deploy",
    "Remote": "remote",
    "Status": "remote",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
