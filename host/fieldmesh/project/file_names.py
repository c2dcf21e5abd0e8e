"""Which node a file of readings is named after."""

import re
from collections import defaultdict
from pathlib import PurePath

from fieldmesh.project.nodes import UNKNOWN, Nodes

_SUFFIX = re.compile(r"(\.(csv|tsv|txt|dat|log|xlsx(#.*)?))?(\.gz)?$", re.IGNORECASE)


def file_ids(names: list[str], nodes: Nodes | None) -> list[str]:
    """For each file, the id in its name, or else the name without its folder and suffix."""
    paths = [PurePath(_SUFFIX.sub("", name.strip().replace("\\", "/"))) for name in names]
    ids = [path.name for path in paths]
    if len(set(ids)) == 1 and len({path.parent.name for path in paths}) > 1:
        named = nodes is not None and nodes.match(ids[:1], titles=True)[0] != UNKNOWN
        ids = ids if named else [path.parent.name for path in paths]  # a folder to each node
    if nodes is None:
        return ids
    whole = nodes.match(ids, titles=True).tolist()
    if any(index != UNKNOWN for index in whole):
        return ids  # beside 1.csv, a file such as calibration_1.csv is something else
    in_folders = len({path.parent for path in paths}) > 1
    inside = [nodes.within(f"{path.parent.name}/{path.name}" if in_folders else path.name) for path in paths]
    # Of names that are built alike, the id is the part that tells most nodes apart.
    seen: dict[int, dict[int, set[str]]] = defaultdict(lambda: defaultdict(set))
    for found in inside:
        for (words, start), node in found.items():
            seen[words][start].add(node)
    most = {words: max(map(len, starts.values())) for words, starts in seen.items()}
    best = [
        {node for (words, start), node in found.items() if len(seen[words][start]) == most[words]}
        for found in inside
    ]
    one_for_all = len(set().union(*best)) == 1 and min(len(names), len(nodes)) > 1  # like the 1 of v1
    if one_for_all or any(len(choices) > 1 for choices in best):
        return ids
    return [choices.pop() if choices else name for choices, name in zip(best, ids, strict=True)]
