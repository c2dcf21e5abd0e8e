"""The host's definition of each algorithm's parameters, against what the firmware's source reads."""

import ast
import importlib
import inspect

import pytest

from fieldmesh.tasks.average.params import AverageParams, HuberMeanParams, MedianParams
from fieldmesh.tasks.budget.params import ExchangeParams, SharesParams
from fieldmesh.tasks.collaboration.params import FusionParams
from fieldmesh.tasks.field.params import GatherParams, PaperParams, SumsParams
from fieldmesh.tasks.precoding.params import PrecodingParams
from fieldmesh.tasks.regression.params import ConstrainedParams, ConvexParams, RegressionParams
from fieldmesh.tasks.separation.params import (
    ClipParams,
    LiveParams,
    PairwiseParams,
    Scheme1Params,
    Scheme2Params,
)
from fieldmesh_node import contract
from fieldmesh_node.tasks import sensor_check
from fieldmesh_node.tasks.agreement import span
from fieldmesh_node.tasks.field import estimator, verdict

DEFINITIONS = {
    "average": AverageParams,
    "huber_mean": HuberMeanParams,
    "median": MedianParams,
    "convex": ConvexParams,
    "budget": SharesParams,
    "exchange": ExchangeParams,
    "regression": RegressionParams,
    "constrained": ConstrainedParams,
    "field": SumsParams,
    "dispo": PaperParams,
    "edispo": PaperParams,
    "gather": GatherParams,
    "gather_news": GatherParams,
    "collaboration": FusionParams,
    "precoding": PrecodingParams,
    "separation": ClipParams,
    "separation_live": LiveParams,
    "separation_pairwise": PairwiseParams,
    "separation_scheme1": Scheme1Params,
    "separation_scheme2": Scheme2Params,
}
SENT_BUT_IGNORED = {name: {"damping", "boost", "quantum", "gauge", "carry"} for name in ("dispo", "edispo")}
SENT_BUT_IGNORED["gather"] = SENT_BUT_IGNORED["gather_news"] = {"spread"}
SENT_BUT_IGNORED |= {
    name: {"levelled"} for name in ("separation", "separation_live")
}  # read back by the host
HELPERS = {name: {verdict} for name in ("field", "dispo", "edispo")}
HELPERS |= {
    "gather": {verdict, estimator},
    "gather_news": {verdict, estimator},
    "collaboration": {sensor_check},
}


def keys_read(firmware):
    """Every `params["key"]` and `params.get("key")` in the task's modules and those of its helper classes."""
    task = importlib.import_module(contract.module_of(firmware)).Task
    modules = {inspect.getmodule(base) for base in task.__mro__ if base is not object}
    modules |= {span} if any(hasattr(module, "Span") for module in modules) else set()
    modules |= HELPERS.get(firmware, set())
    nodes = [node for module in modules for node in ast.walk(ast.parse(inspect.getsource(module)))]
    keys = [
        n.slice for n in nodes if isinstance(n, ast.Subscript) and ast.unparse(n.value).endswith("params")
    ]
    keys += [
        n.args[0] for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func).endswith("params.get")
    ]
    return set(map(ast.literal_eval, keys))


@pytest.mark.parametrize("firmware", sorted(DEFINITIONS.keys() | contract._MODULES.keys()))
def test_a_definition_has_the_keys_that_its_firmware_reads(firmware):
    defined = DEFINITIONS[firmware].__annotations__.keys()
    assert keys_read(firmware) == defined - SENT_BUT_IGNORED.get(firmware, set())
