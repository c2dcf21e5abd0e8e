import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

from support.projects import project_of, refusal, warned

ABC = "id\na\nb\nc\n"
LINKS = [[0, 0.5, 0], [0.25, 0, 1], [0, 0.75, 0]]


def test_ids_are_text_and_found_in_any_spelling(tmp_path):
    nodes = project_of(tmp_path, nodes="id\n007\n3\nGate\n01\n1\n9\n", exclude=9.0).nodes
    assert nodes.ids == ("007", "3", "Gate", "01", "1")
    spellings = ["007", 7, "3.0", " 3", 3.0, "3.000e+00", "gate", "01", 1]
    assert [nodes.index(name) for name in spellings] == [0, 0, 1, 1, 1, 1, 2, 3, 4]
    for stranger in ("9", "001", "4"):
        with pytest.raises(KeyError):
            nodes.index(stranger)


def test_all_faults_of_a_node_table_come_together(tmp_path):
    table = "id,x,y,mac\n3,0,0,aa:bb:cc:00:00:01\n3.0,1,1,AABBCC000001\n,2,2,\n5,x1,3,aa:bb\n"
    message = refusal(lambda: project_of(tmp_path, nodes=table).nodes)
    assert len(message.splitlines()) == 5
    for part in ('line 3: the id "3" is already in line 2', "line 4: has no id", '"x1"', '"aa:bb"'):
        assert part in message


@pytest.mark.parametrize(
    "mac",
    [
        "24:6F:28:0A:0B:0C",
        "24-6f-28-0a-0b-0c",
        "246f.280a.0b0c",
        "0x246F280A0B0C",
        "24:6f:28:a:b:c",
        '"{0x24, 0x6F, 0x28, 0x0A, 0x0B, 0x0C}"',
    ],
)
def test_mac_spellings(tmp_path, mac):
    nodes = project_of(tmp_path, nodes=f"id,MAC address,board\n1,{mac},esp32c3\n2,,\n").nodes
    assert nodes.macs == (b"\x24\x6f\x28\x0a\x0b\x0c", None)
    assert nodes.boards == ("esp32c3", None)


def test_extra_columns_and_excluded_rows(tmp_path):
    table = "name,x (ft),y (ft),sensor,noise\na,10,0,yes,0.5\nb,?,,broken,broken\nc,0,100,no,\n"
    nodes = project_of(tmp_path, nodes=table, exclude=["b"]).nodes
    assert_allclose(nodes.positions, [[3.048, 0], [0, 30.48]])
    assert nodes.numbers("sensor").tolist() == [1, 0]
    assert_array_equal(nodes.numbers("Noise"), [0.5, np.nan])
    assert nodes.numbers("cost") is None
    assert "has no node z" in refusal(lambda: project_of(tmp_path, nodes=ABC, exclude=["z"]).nodes)


@pytest.mark.parametrize(
    "rows",
    [
        "a,45,7\nb,45.001,7\nc,45,7.001",
        "a,45,179.9995\nb,45.001,179.9995\nc,45,-179.9995",
        "a,45°N,7°W\nb,45°0'3.6\"N,7 W\nc,N 45° 0',6°59.94'W",
    ],
)
def test_degrees_become_metres(tmp_path, rows):
    points = project_of(tmp_path, nodes=f"mote,lat,lon\n{rows}\n").nodes.positions
    # On WGS 84 at 45 degrees, a degree is 111.132 km north and 78.847 km east.
    assert_allclose(points[1:] - points[0], [[0, 111.132], [78.847, 0]], atol=0.005)


@pytest.mark.parametrize(
    ("table", "word"),
    [
        ("id,lat,lon\n1,-122.1,37.4\n2,-122.2,37.5\n", "swapped"),
        ("id,lat,lon\n1,45,7\n2,0,0\n", "no fix"),
        ("1 45.0001 7.0002\n2 45.0003 7.0001\n", "node_columns"),
        ("id,x,y\n1,0,0\n2,,1\n", "line 3"),
        ("id,x\n1,0\n2,1\n", "x and y"),
        (ABC, "needs positions"),
    ],
)
def test_unusable_positions(tmp_path, table, word):
    assert word in refusal(lambda: project_of(tmp_path, nodes=table, range_m=5).links)


def test_range_matches_all_distances(tmp_path):
    points = np.random.default_rng(1).integers(0, 30, (150, 2)) / 10
    table = "".join(f"{i},{x},{y}\n" for i, (x, y) in enumerate(points))
    links = project_of(tmp_path, nodes=table, range_m=0.5).links
    assert (pdist(points * 10).round(6) == 5).any()
    assert_array_equal(links.toarray(), (cdist(points * 10, points * 10).round(6) <= 5) - np.eye(150))


def test_with_neither_range_nor_links_all_hear_all(tmp_path):
    assert_array_equal(project_of(tmp_path, nodes=ABC).links.toarray(), 1 - np.eye(3))


@pytest.mark.parametrize(
    "table",
    [
        "from,to,delivery\na,b,0.5\nb,a,0.25\nb,c,1\nc,b,0.75\n",
        "dst;src;PDR (%)\nb;a;50\na;b;25\nc;b;100\nb;c;75,0\n",
        "a b 50\nb a 25\nb c 100\nc b 75\na c 0\na a 100\n",
        "Sender,Receiver,PRR\na,b,50%\nb,a,25 %\nb,c,100%\nc,b,75%\n",
        "from,to,sent,received\na,b,8,4\nb,a,4,1\nb,c,9,9\nc,b,4,3\n",
        "from,to,loss\na,b,0.5\nb,a,0.75\nb,c,0\nc,b,0.25\n",
        "from,to,delivery\na,b,0.5\nb,a,0.25\nb,c,1\nc,b,0.75\na,b,0.5\n",
        "time,from,to,pdr\n1,a,b,1\n2,a,b,0\n1,b,a,0.25\n1,b,c,1\n2,b,c,1\n1,c,b,0.75\n",
        "time,from,to,pdr\n1,a,b,0.5\n1,b,a,0.5\n1,b,c,1\n2,b,c,1\n1,c,b,0.75\n",
    ],
)
def test_link_tables(tmp_path, table):
    project = project_of(tmp_path, links=table)
    assert project.nodes.ids == ("a", "b", "c")
    assert_allclose(project.links.toarray(), LINKS)


def test_a_bare_list_of_pairs_goes_both_ways(tmp_path):
    assert_array_equal(project_of(tmp_path, links="from,to\na,b\nb,c\n").links.toarray(), np.ceil(LINKS))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("from,to,pdr\na,b,0.5\nb,a,75\nb,c,0.9\n", ["line 3", "delivery_unit"]),
        ("from,to,pdr %\na,b,0.5\nb,a,0.7\n", ["percentage", "delivery_unit"]),
        ("a,b,-70\nb,a,-65\n", ["line 1", "between 0 and 1"]),
        ("from,to,pdr\na,b,0.5\nb,a,1\na,b,0.6\n", ["line 4", "line 2"]),
        ("from,to,pdr\n1,2,0.5\n", ['"1" (line 2)', "nodes.csv"]),
        ("one,two,three\na,b,0.5\n", ["link_columns"]),
    ],
)
def test_link_faults(tmp_path, table, words):
    message = refusal(lambda: project_of(tmp_path, nodes=ABC, links=table).links)
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("from,to,pdr\na,b,0.5\nb,a,1\nz,a,1\n", ['"z" (line 4)']),
        ("from,to,pdr\na,b,0.5\nb,a,\n", ["no delivery", "line 3"]),
        ("from,to,pdr\na,b,0.5\nb,c,1\n", ["both directions"]),
        ("from,to,quality\na,b,0.5\nb,a,1\n", ["no delivery column"]),
        ("from,to,pdr\nA,b,0.5\nb,a,1\n", ['"A" as "a"']),
    ],
)
def test_doubtful_links_draw_a_warning(tmp_path, table, words):
    project = project_of(tmp_path, nodes=ABC, links=table)
    assert project.links[0, 1] > 0 and warned(project, "links.csv", *words)


def test_ids_from_links_are_sorted_and_lookalikes_named(tmp_path):
    project = project_of(tmp_path, links="from,to\n10,2\n2.0,gate\nGate,10\n")
    assert project.nodes.ids == ("2", "10", "Gate", "gate")
    assert warned(project, '"Gate" and "gate"')
