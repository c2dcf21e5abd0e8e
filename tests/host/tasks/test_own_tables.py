"""The tables that only a task reads, as spreadsheets and data frames write them."""

import numpy as np
import pytest

from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.node_rows import read_node_rows
from fieldmesh.tasks.collaboration import sensing
from fieldmesh.tasks.collaboration.settings import Settings as CollaborationSettings
from fieldmesh.tasks.field.basis import basis_for
from fieldmesh.tasks.field.settings import Settings as FieldSettings
from fieldmesh.tasks.separation import recordings
from support.projects import project_of, refusal, write


@pytest.fixture
def with_table(tmp_path):
    def make(text):
        write(tmp_path / "own.csv", text)
        return project_of(tmp_path, nodes="id\n1\n2\n3\n")

    return make


@pytest.mark.parametrize(
    "text",
    [
        ",node,slope\n0,1,2.0\n1,3,6.0\n2,2,3.0\n",
        ",slope\n1,2.0\n3,6.0\n2,3.0\n",
        "1,2.0\n3,6.0\n2,3.0\n",
        "slope,node\n-,-\n2.0,1\n6.0,3\n3.0,2\n",
    ],
    ids=["index beside the ids", "ids as the index", "no header", "dashes for units"],
)
def test_a_basis_holds_its_vectors_and_nothing_else(with_table, text):
    project = with_table(text)
    _, basis = basis_for(project, Network.of(project), FieldSettings(basis="own.csv"), [])
    np.testing.assert_allclose(abs(basis), [[2 / 7], [3 / 7], [6 / 7]])


def test_an_index_is_no_feature(with_table):
    rows = read_node_rows(with_table(",node,load,target\n0,1,5,1.5\n1,2,7,2.5\n"), "own.csv", None)
    assert (rows.names, rows.features.tolist()) == (["load"], [[5], [7]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "step,node,gain\n0,1,5\n1,1,6\n0,1,7\n",
            "line 2: a later row gives this step and node another gain",
        ),
        ("step,node,gain\n0,1,5\n#REF!,2,6\n1,1,7\n", 'line 3, column "step": "#REF!" is not a number'),
    ],
)
def test_no_row_of_gains_is_dropped_in_silence(with_table, text, message):
    project, settings = with_table(text), CollaborationSettings(gains="own.csv")
    assert message in refusal(lambda: sensing.per_step(project, settings, "gain", np.ones(3)))


def test_each_node_has_one_row_of_the_mixing(with_table):
    project = with_table(",node,tune,voice\n0,3,5,6\n1,1,1,2\n2,2,3,4\n")
    assert recordings._mixing(project, "own.csv", 2).tolist() == [[1, 2], [3, 4], [5, 6]]
    project = with_table("node,tune,voice\n1,1,2\n1,3,4\n3,5,6\n")
    assert "lists a node twice" in refusal(lambda: recordings._mixing(project, "own.csv", 2))
