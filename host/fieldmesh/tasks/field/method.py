"""What `gather` and `sums` would each cost on a network, and method = "auto"."""

import math

from fieldmesh.arrays import Floats
from fieldmesh.contract.model import cut_rounds, reach
from fieldmesh.contract.several import BYTES_PER_PART, payload_room
from fieldmesh.design import bases, subspace
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.project.profiles import load_profile
from fieldmesh.provision.build import spare_heap_bytes
from fieldmesh.tasks.field.settings import Settings

_ROUNDS_TIMES_STEP = 60  # a rule of thumb for the rounds of sums, which only trials can count
_USUAL_LUCK = 0.01
_LONGER_ROUNDS, _USUAL_ROUND_US = 1.5, 50_000  # gather's over those of sums, and one of those
_MOST_FOR_EXACT_WEIGHTS = 100  # nodes; beyond, weights take too long to design just for a comparison
_OTHER_BYTES = 3000  # of a config apart from its arrays over all nodes, and of the relay
_PRODUCT_US, _ROW_US = 18, 110  # on an ESP32: for a product in a sum, and for the rest of a node's turn
_MOST_PRODUCTS = 5000  # nodes times rank: a fit takes a node several passes over as many


def gather_state_bytes(nodes: int, rank: int, quantities: int = 1) -> int:
    """An estimate for each quantity: arrays and lists over all nodes, the inverse, and its share of code."""
    news = 2 * nodes + 800 if quantities > 1 else 0
    return 48 * nodes + 20 * rank**2 + 6000 // quantities + news


def fit_us(nodes: int, rank: int, settings: Settings) -> int:
    """An ESP32's time for a hard epoch's fit, in which half of the readings are outvoted on the way."""
    if settings.cost == "absolute":  # a series of Huber fits
        passes, updates = 100, 3 * nodes
    elif settings.cost == "squared" and settings.alarm != "auto":
        passes, updates = 3, nodes // 4
    else:
        passes, updates = 7, nodes // 2
    return passes * nodes * (_PRODUCT_US * rank + _ROW_US) + updates * _PRODUCT_US * (2 * rank + 5) * rank


def gather_room(project: Project, network: Network) -> int:
    """The largest rank for which gather fits every board; 0 if none."""
    names = {name or project.settings.board.profile for name in project.nodes.boards}
    heap = min(load_profile(name, project.folder).heap_bytes for name in names)
    room, nodes, rank = spare_heap_bytes(heap, int(network.degrees.max())) - _OTHER_BYTES, len(network), 0
    if (quantities := len(project.siblings)) > 1:
        room = room // quantities - BYTES_PER_PART
    while gather_state_bytes(nodes, rank + 1, quantities) + 4 * nodes * (rank + 4) <= room:
        rank += 1
    return rank


def quick_rank(network: Network) -> int:
    """The largest rank that basis = "auto" gives a node to fit."""
    return max(1, _MOST_PRODUCTS // len(network))


def gather_rounds(project: Project, network: Network) -> int:
    """Roughly: readings cross the network, each chunk in its turn, and loss holds the last ones up."""
    return (reach(network) + cut_rounds(network, _USUAL_LUCK)) * gather_chunks(project, network)


def gather_chunks(project: Project, network: Network) -> int:
    return math.ceil(len(network) / ((payload_room(project) - 2) // 4))


def sums_rounds(network: Network, basis: Floats | None) -> int | None:
    """Roughly, or None if no weights exist. With no basis, for the constant, which needs the fewest."""
    quick = basis is None and len(network) > _MOST_FOR_EXACT_WEIGHTS
    basis = bases.constant(len(network)) if basis is None else basis
    try:
        rate = subspace.subspace_weights(
            network.adjacency, basis, "metropolis" if quick else "auto", gap=1e-5
        ).rate
    except subspace.Infeasible:
        return None
    staleness = network.link_staleness.mean() if len(network) > 1 else 0.0
    rounds = _ROUNDS_TIMES_STEP * math.sqrt((1 + staleness / 2) / (2 * (1 - rate)))
    return int(float(f"{rounds + 2 * network.longest_silence(1e-4):.2g}"))


def cheapest(project: Project, network: Network, basis: Floats | None, settings: Settings) -> tuple[str, str]:
    """The method for method = "auto", and why. `basis` is None if it is yet to be chosen."""
    rank = 1 if basis is None else basis.shape[1]
    if gather_room(project, network) < rank:
        return "sums", "gather does not fit the boards' memory"
    if settings.cost == "absolute":
        return "gather", "sums is slow to settle under the absolute cost"
    flooding, rounds = gather_rounds(project, network), sums_rounds(network, None)
    # In rounds of sums, whose frames are short and which needs no fit at the end.
    cost = _LONGER_ROUNDS * flooding + fit_us(len(network), rank, settings) / _USUAL_ROUND_US
    if basis is not None and rounds is not None and rounds < cost:
        rounds = sums_rounds(network, basis)
    if rounds is None:
        return "gather", "the network is too sparse for sums"
    if rounds < cost:
        return (
            "sums",
            f"its {rounds} rounds or so take less time than gather's {flooding} long ones and its fit",
        )
    return "gather", "it fits the boards and needs fewer rounds than sums"
