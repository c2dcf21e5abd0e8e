"""Doing what a message says mends its example, and no key is ignored in silence."""

import re
import tomllib

import numpy as np
import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.provision.review import review_project
from support.projects import project_of, refusal, warned, write

_KEY = re.compile(r'\b(\w+ = (?:\{[^}]*\}|\[[^\]]*\]|"[^"]*"))')
DAY = "2022-05-13"
LOG = f"time,501,502\n{DAY} 10:00,1,2\n{DAY} 11:00,3,4\n"
VALUES = [[1, 2], [3, 4]]
LISTED = "name,logger,x,y\na,501,0,0\nb,502,9,0\n"


def read(folder, keys):
    """All messages about a project, and the project."""
    project = project_of(folder, **keys)
    try:
        assert project.nodes and project.links is not None
        assert project.readings or "replay" not in keys
    except FieldmeshError as error:
        return [str(error), *project.warnings], project
    return project.warnings, project


def values(project):
    return project.readings.values.tolist()


def first_time(project):
    return project.readings.times[0]


def span_km(project):
    return np.round(np.ptp(project.nodes.positions, axis=0) / 1000).tolist()


def delivery(project):
    return project.links[0, 1]


def timed(*times):
    return "time,a\n" + "".join(f"{time},5\n" for time in times)


# The project, which of the keys in its message to set, and what must then be read.
# At 45 degrees north, a degree is 111 km north and 79 km east.
EXAMPLES = {
    "ids in another column": ({"nodes": LISTED, "replay": LOG}, 0, values, VALUES),
    "ids of a long table in another column": (
        {"nodes": LISTED, "replay": "time,node,value\n0,501,1\n0,502,2\n"},
        0,
        values,
        VALUES[:1],
    ),
    "ids of links in another column": (
        {"nodes": LISTED, "links": "501,502,0.5\n502,501,1\n"},
        0,
        delivery,
        0.5,
    ),
    "some ids in another column": (
        {"nodes": "id,logger\n502,501\n503,502\n", "replay": LOG},
        0,
        values,
        VALUES,
    ),
    "no column of ids": ({"nodes": "t,x,y\n1.5,0,0\n2.5,1000,0\n"}, 0, span_km, [1, 0]),
    "nodes with no header": ({"nodes": "1,0,0,7\n2,1000,2000,7\n"}, 0, span_km, [1, 2]),
    "degrees against the range": ({"nodes": "1 44.5 7\n2 45.5 8\n", "range_m": 2e5}, 0, span_km, [79, 111]),
    "degrees by their digits": (
        {"nodes": "id,x,y\n1,7.1234,44.5001\n2,8.1234,45.5001\n"},
        0,
        span_km,
        [79, 111],
    ),
    "longitude first": ({"nodes": "1 -120.1234 44.5001\n2 -121.1234 45.5001\n"}, 0, span_km, [79, 111]),
    "unknown names for degrees": ({"nodes": "id,LAT_DD,LON_DD\n1,44.5,7\n2,45.5,8\n"}, 0, span_km, [79, 111]),
    "unknown names for lengths": ({"nodes": "id,utm_x,utm_y\n1,0,0\n2,1000,0\n"}, 0, span_km, [1, 0]),
    "links with no header": ({"links": "a,b,0.5,7\nb,a,1,7\n"}, 0, delivery, 0.5),
    "links with other names": ({"links": "one,two,three\na,b,0.5\nb,a,1\n"}, 0, delivery, 0.5),
    "few percentages": ({"links": "from,to,pdr\na,b,50\nb,a,1\nb,c,1\n"}, 0, delivery, 0.5),
    "fractions headed as percentages": ({"links": "from,to,pdr %\na,b,0.5\nb,a,1\n"}, 0, delivery, 0.5),
    "wide with no header": ({"nodes": "id\na\nb\n", "replay": "1.5,2\n3,4\n"}, 0, values, [[1.5, 2], [3, 4]]),
    "long with no header": ({"replay": "0,a,1,7,7\n0,b,2,7,7\n"}, 0, values, VALUES[:1]),
    "unknown value columns": ({"replay": "time,node,p,q\n0,a,7,1\n0,b,7,2\n"}, 0, values, VALUES[:1]),
    "several value columns": ({"replay": "time,node,temp,rh\n0,a,1,7\n0,b,2,7\n"}, 0, values, VALUES[:1]),
    "another quantity": ({"replay": "time,node,rh\n0,a,1\n", "quantity": "pressure"}, 0, values, [[1]]),
    "other quantities": ({"replay": "time,a:rh,a:press\n0,1,990\n"}, 0, values, [[1]]),
    "a marker": ({"replay": "time,a\n0,1\n1,-999\n2,3\n"}, 0, lambda p: np.nansum(values(p)), 4),
    "a comma": ({"replay": "time\ta\n0\t1,250\n1\t2\n"}, 0, values, [[1.25], [2]]),
    "dotted dates": ({"replay": timed("01.02.2022", "02.02.2022")}, 0, first_time, "2022-02-01T00:00:00"),
    "whole days": ({"replay": timed(45322, 45323, 45324)}, 0, first_time, "2024-01-31T00:00:00"),
    "whole seconds": ({"replay": timed(45322, 45323, 45324)}, 1, first_time, "45322"),
    "tenths of a second": ({"replay": timed(45322.1, 45322.2)}, 0, first_time, "45322.1"),
    "Julian days": ({"replay": timed(2460341.0, 2460341.25)}, 0, first_time, "2024-01-31T12:00:00"),
    "MATLAB days": ({"replay": timed(739282.5, 739283.5)}, 0, first_time, "2024-01-31T12:00:00"),
    "a column of another kind": (
        {"replay": "time,a,b,q\n0,20,21,990\n1,21,22,991\n2,20,22,990\n"},
        0,
        lambda p: p.nodes.ids,
        ("a", "b"),
    ),
    "a counter of any name": (
        {"replay": "time,a,q\n" + "".join(f"{i},{i % 3},{i}\n" for i in range(12))},
        0,
        lambda p: p.nodes.ids,
        ("a",),
    ),
}


@pytest.mark.parametrize("example", EXAMPLES)
def test_following_the_advice_mends_the_example(tmp_path, example):
    keys, choice, result, expected = EXAMPLES[example]
    message = read(tmp_path, keys)[0][0]
    advice = tomllib.loads(_KEY.findall(message)[choice])
    section = "network" if "[network]" in message else "sensor"
    assert f"[{section}]" in message
    left, project = read(tmp_path, keys | {f"{section}.{key}": value for key, value in advice.items()})
    assert not left
    assert result(project) == expected


@pytest.mark.parametrize(
    ("keys", "words", "change"),
    [
        (
            {"nodes": "id,x,y\n1,0,0\n2,,1\n3,1,1\n"},
            ["line 3", "constant", "plane", "exclude"],
            {"exclude": [2]},
        ),
        ({"nodes": "id,x\n1,0\n2,1\n"}, ["x and y", "constant"], {"nodes": "id,x,y\n1,0,0\n2,1,0\n"}),
        (
            {"nodes": "id,x,y\n1,7.123,44.501\n2,8.123,45.501\n"},
            ['"x (m)"'],
            {"nodes": "id,x (m),y\n1,7.123,44.501\n2,8.123,45.501\n"},
        ),
        ({"replay": timed("03/04/2024", "04/04/2024")}, ["date_order", '"dmy"'], {"date_order": "dmy"}),
        ({"replay": timed(f"{DAY} 10:00Z", f"{DAY} 11:00")}, ["zone", '"UTC"'], {"zone": "UTC"}),
        ({"replay": "time,a\n0,1\n1,ERR\n2,1\n"}, ['"ERR" to missing'], {"missing": ["ERR"]}),
        (
            {"replay": "time,a (°C),b (°F)\n0,20,68\n"},
            ["°C", "°F", "one unit"],
            {"replay": "time,a (°C),b (°C)\n0,20,20\n"},
        ),
        ({"replay": "time,a,b\n0,1,\n1,,1\n2,1,\n3,,1\n"}, ["only 1 of 2", "step_s"], {"step_s": 2}),
        (
            {"nodes": "id\n7\n", "replay": "time,temp,rh\n0,1,2\n", "quantity": "temperature"},
            ["Rename", "7.csv"],
            {"nodes": "id\nlog\n"},
        ),
        ({"replay": timed(1, 2), "zone": "UTC"}, ["zone has no effect"], {"zone": None}),
        ({"replay": "epoch,a\n0,1\n", "step_s": 5}, ["step_s has no effect"], {"step_s": None}),
        ({"replay": LOG, "link_channels": [11]}, ["link_channels", "without links"], {"link_channels": None}),
        ({"links": "from,to\na,b\n", "delivery_unit": "percent"}, ["no effect"], {"delivery_unit": None}),
    ],
)
def test_advice_in_words_mends_the_example(tmp_path, keys, words, change):
    message = read(tmp_path, keys)[0][0]
    assert all(word in message for word in words), message
    assert not read(tmp_path, keys | change)[0]


@pytest.mark.parametrize(
    ("keys", "result", "expected"),
    [
        ({"replay": f"No,When,Temp,RH\n1,{DAY},18,60\n", "columns": {"time": 2, "value": 4}}, values, [[60]]),
        (
            {"replay": f"No,When,A,B\n1,{DAY},18,60\n", "columns": ["no", "time", "value", "b"]},
            values,
            [[18]],
        ),
        ({"replay": "time,node,value,rh\n0,a,1,60\n", "quantity": "humidity"}, values, [[60]]),
        (
            {"replay": f"timestamp,sent,node,v\n{DAY},2020-01-01,a,1\n", "columns": {"time": "sent"}},
            first_time,
            "2020-01-01T00:00:00",
        ),
        (
            {"replay": f"timestamp,sent,node,v\n{DAY},2020-01-01,a,1\n", "columns": {"date": "sent"}},
            first_time,
            "2020-01-01T00:00:00",
        ),
        (
            {"replay": "d,h,a\n20220513,930,1\n20220514,930,1\n", "columns": {"date": 1, "time": 2}},
            first_time,
            f"{DAY}T09:30:00",
        ),
        (
            {"replay": "millis,a\n0,1\n1000,2\n2000,3\n", "columns": {"time": 1}, "step_s": 2},
            values,
            [[1], [3]],
        ),
        ({"nodes": "id\na\nb\n", "replay": "5,1,2\n9,3,4\n", "columns": {"time": 1}}, values, VALUES),
        ({"replay": timed(45322, 45323), "date_order": "dmy"}, first_time, "2024-01-31T00:00:00"),
        (
            {
                "nodes": "id,x,y,p,q\n1,0,0,44.5,7\n2,1,1,45.5,8\n",
                "node_columns": {"latitude": "p", "longitude": "q"},
            },
            span_km,
            [79, 111],
        ),
        ({"links": "from,to,p,lost\na,b,1,0.25\n", "link_columns": {"loss": "lost"}}, delivery, 0.75),
    ],
)
def test_a_key_is_obeyed_over_any_guess(tmp_path, keys, result, expected):
    assert result(project_of(tmp_path, **keys)) == expected


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"replay": "time,node,temp,b\n0,a,1,2\n", "columns": {"vaule": 4}}, "Did you mean value?"),
        ({"replay": LOG, "columns": {"time": 1, "value": 1}}, "both time and value"),
        ({"replay": f"p,q,a\n{DAY},{DAY},1\n", "columns": {"time": 1, "date": 2}}, "Remove date"),
        ({"replay": "time,a (°C),b (°C)\n0,1,2\n", "quantity": "humidity"}, "not humidity"),
        ({"nodes": "id,p,q\n1,2,3\n", "node_columns": {"lattitude": 2}}, "Did you mean latitude?"),
        ({"links": "from,to,q\na,b,1\n", "link_columns": {"delivry": 3}}, "Did you mean delivery?"),
    ],
)
def test_a_key_that_cannot_be_obeyed_is_refused(tmp_path, keys, words):
    project = project_of(tmp_path, **keys)
    assert words in refusal(lambda: (project.nodes, project.links, project.readings))


def test_a_role_that_nothing_uses_is_named(tmp_path):
    project = project_of(tmp_path, replay="time,node,value,b\n0,a,1,2\n", columns={"depth": 4})
    assert project.readings and warned(project, '"depth"', "not used")


@pytest.mark.parametrize("size", [3, 10, 80])
def test_a_site_measured_from_its_corner_is_in_metres(tmp_path, size):
    points = np.random.default_rng(size).uniform(0, size, (8, 2))
    project = project_of(
        tmp_path, nodes="id,x,y\n" + "".join(f"{i},{x},{y}\n" for i, (x, y) in enumerate(points)), range_m=200
    )
    assert project.nodes and not project.warnings


def test_check_accepts_a_task_s_table_with_no_header(tmp_path):
    write(tmp_path / "mixtures.csv", "0.5,1.5\n2.5,3.5\n")
    write(tmp_path / "nodes.csv", "id\na\nb\n")
    toml = '[network]\nnodes = "nodes.csv"\n[task]\nkind = "separation"\nmixtures = "mixtures.csv"\n'
    problems = review_project(write(tmp_path / "fieldmesh.toml", toml)).problems
    assert not [problem for problem in problems if "mixtures.csv" in problem]
