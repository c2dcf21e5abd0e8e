"""The settings under which a point is stored, in a form that a new key of the project file leaves alone."""

from typing import Any

from fieldmesh.project import Project

# Stores of version 1 name a point by the values of all these keys, set or not. Never add to them.
_ALWAYS = {
    "network": "encoding decimal nodes range_m links min_delivery loss burst exclude channel node_columns "
    "link_columns link_channels delivery_unit",
    "sensor": "encoding decimal replay missing period_s step_s columns date_order zone driver pin scl sda "
    "address quantity scale offset typical spread",
    "board": "profile slot_ms log_kb",
}


def decisive_settings(project: Project) -> dict[str, Any]:
    """Any later key or section counts only where it differs from its default."""
    everything = project.settings.model_dump()
    settings = project.settings.model_dump(exclude_defaults=True)
    for section, keys in _ALWAYS.items():
        settings[section] = settings.get(section, {}) | {
            key: everything[section][key] for key in keys.split()
        }
    return settings | {"version": everything["version"], "task": everything["task"]}


def as_first_stored(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    """A fault's `quantity` is such a later key."""
    return {key: value for key, value in entries if (key, value) != ("quantity", None)}
