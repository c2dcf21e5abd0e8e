"""The model of the field that a project asks for, which nodes sense, and what to expect of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design import bases, screening
from fieldmesh.design.prediction import FieldModel
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.basis import relative_noise, sensing_nodes
from fieldmesh.tasks.field.choice import Chooser
from fieldmesh.tasks.field.forecast import Forecast, forecast
from fieldmesh.tasks.field.history import History
from fieldmesh.tasks.field.settings import Settings


@dataclass(frozen=True, eq=False)
class Modelled:
    name: str
    sensing: Bools
    history: History  # with every broken reading that has come to light
    expected: Forecast


def modelled(
    project: Project,
    network: Network,
    settings: Settings,
    given: tuple[str, Floats] | None,
    history: History,
    spread: float,
    gather_rank: int,
) -> Modelled:
    """`given` is the basis that the project names. `gather_rank` is the room under gather, or else 0."""
    make = partial(_chosen, gather_rank) if given is None else partial(_named, given)
    found = make(project, network, settings, history, spread)
    if found.expected.misses is None:
        return found
    # A fault that hides among the field's own changes stands out against a first model's predictions.
    broken = screening.mispredicted(found.expected.misses, 10 * history.least)
    return make(project, network, settings, history.without(broken), spread) if broken.any() else found


def _chosen(
    gather_rank: int, project: Project, network: Network, settings: Settings, history: History, spread: float
) -> Modelled:
    most = min(gather_rank or len(network), settings.rank or len(network))
    chooser = Chooser(network, history, relative_noise(project, network), most)
    sensing = sensing_nodes(project, network, settings, chooser.leading_shapes(settings.sensors or 1))
    best = chooser.for_gather(sensing) if gather_rank else chooser.for_weights(sensing, settings.weights)
    learn = partial(chooser.model, best) if best.learns else None
    expected = forecast(network, chooser.model(best), learn, history, sensing, spread)
    return Modelled(f"auto: {best.name}", sensing, history, expected)


def _named(
    given: tuple[str, Floats],
    project: Project,
    network: Network,
    settings: Settings,
    history: History,
    spread: float,
) -> Modelled:
    name, basis = given
    sensing = sensing_nodes(project, network, settings, basis)
    model = FieldModel.plain(basis, relative_noise(project, network))

    def relearn(rows: Floats) -> FieldModel:
        try:
            shapes = bases.learned(rows, model.rank, network.adjacency, network.positions).basis
        except FieldmeshError:  # a part of the history can be too little
            return model
        return FieldModel.plain(shapes, model.noise)

    learn: Callable[[Floats], FieldModel] | None = relearn if name == "learned" else None
    return Modelled(name, sensing, history, forecast(network, model, learn, history, sensing, spread))
