import datetime as dt

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from support.projects import project_of, refusal, warned, write

NODES = "id\n1\n2\n"
T0, T1, T2 = TIMES = ["2024-01-31T23:55:00", "2024-02-01T00:00:00", "2024-02-01T00:05:00"]
VALUES = [[20.5, 10], [21, nan], [22, 12]]
WIDE = f"time,1,2\n{T0},20.5,10\n{T1},21,\n{T2},22,12\n"
ROWS = [(T2, 2, 12), (T0, 1, 20.5), (T0, 2, 10), (T2, 1, 22), (T1, 1, 21)]


def long(header, form):
    return header + "".join(form.format(t=t, d=t[:10], c=t[11:], n=n, v=v) + "\n" for t, n, v in ROWS)


def stamped(*times):
    return "time,a\n" + "".join(f'"{time}",{i}\n' for i, time in enumerate(times))


SHAPES = {
    "wide": WIDE,
    "wide, reversed": f"2,1,time\n12,22,{T2}\nNA,21,{T1}\n10,20.5,{T0}\n",
    "wide, a row twice": WIDE + f"{T1},21,\n",
    "wide, titled columns": WIDE.replace("time,1,2", "Zeit,Node 1 (°C),mote_02"),
    "wide, empty corner": WIDE.replace("time", ""),
    "wide, unknown time header": WIDE.replace("time", "Aika"),
    "wide, no header": WIDE.partition("\n")[2],
    "wide, spaces": WIDE.replace(",\n", ",NaN\n").replace(",", " ").replace("T", " "),
    "wide, database key": f"id,time,1,2\n1,{T0},20.5,10\n2,{T1},21,null\n3,{T2},22,12\n",
    "wide, logger preamble": '"TOA5","CR1000","1234"\n'
    + WIDE.replace("time,1,2", '"TIMESTAMP","1","2"\n"TS","Deg C","Deg C"\n"","Avg","Avg"'),
    "wide, under a dated title": "2024-02-02 export\n" + WIDE,
    "wide, commented header": "# " + WIDE,
    "long": long("time,node,value\n", "{t},{n},{v}"),
    "long, no header": long("", "{d} {c} {n} {v}"),
    "long, date and time": long("Date;Time;Sensor ID;Temp (°C);Battery\n", "{d};{c};{n}.0;{v};3"),
    "long, any value header": long("mote,timestamp,level\n", "{n},{t},{v}"),
    "long, with an index": long(",time,node,depth\n", "7,{t},{n},{v}"),
    "long, several quantities": long("time,node,quantity,value\n", "{t},{n},estimate,0\n{t},{n},reading,{v}"),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("period_s", [None, 5, 300])
def test_every_shape_gives_the_same_readings(tmp_path, shape, period_s):
    readings = project_of(tmp_path, nodes=NODES, replay=SHAPES[shape], period_s=period_s).readings
    assert readings.times == TIMES
    assert_array_equal(readings.values, VALUES)


@pytest.mark.parametrize("replay", ["logs", "logs\\node_*"])
def test_a_file_to_each_node(tmp_path, replay):
    write(
        tmp_path / "logs/node_1.csv", "time,temp\n31/01/2024 23:55,20.5\n1/2/2024 0:00,21\n1/2/2024 0:05,22\n"
    )
    write(tmp_path / "logs/node_2.txt", f"{T0}\t10\n01/02/2024 00:05:20\t12\n")
    write(tmp_path / "logs/README.txt", "From the shed.\n")
    project = project_of(tmp_path, nodes=NODES, replay=replay)
    assert [path.name for path in project.files] == [
        "fieldmesh.toml",
        "nodes.csv",
        "node_1.csv",
        "node_2.txt",
    ]
    assert project.readings.times == TIMES
    assert_array_equal(project.readings.values, VALUES)
    assert project_of(tmp_path, replay=replay).nodes.ids == ("node_1", "node_2")


def test_a_file_to_each_day(tmp_path):
    write(tmp_path / "logs/jan.csv", f"time,1,2\n{T0},20.5,10\n")
    write(tmp_path / "logs/feb.csv", f"time,2,1\n{T1},,21\n{T2},12,22\n")
    assert_array_equal(project_of(tmp_path, replay="logs").readings.values, VALUES)


@pytest.mark.parametrize("nodes", [NODES, None])
@pytest.mark.parametrize(
    ("table", "times"),
    [
        ("1,2\n20.5,10.0\n21,\n22,12\n", ["0", "1", "2"]),
        ("node,value\n1,20.5\n2,10\n1,21\n2,\n1,22\n2,12\n", ["0", "1", "2"]),
        ("epoch,node,value\n4,1,20.5\n4,2,10\n5,1,21\n6,1,22\n6,2,12\n", ["4", "5", "6"]),
        ("t,1,2\n0.0,20.5,10\n0.5,21,\n1.0,22,12\n", ["0.0", "0.5", "1.0"]),
        (",1,2\n0,20.5,10\n1,21,\n2,22,12\n", ["0", "1", "2"]),
        ("millis,id,v\n0,1,20.5\n40,2,10\n60000,1,21\n120000,1,22\n120040,2,12\n", ["0", "60000", "120000"]),
        ("time,1,2\n23:55,20.5,10\n0:00,21,\n0:05,22,12\n", ["23:55", "0:00", "0:05"]),
        ("time,1,2\nnoon,20.5,10\ndusk,21,\ndawn,22,12\n", ["noon", "dusk", "dawn"]),
    ],
)
def test_times_that_are_no_dates(tmp_path, table, times, nodes):
    readings = project_of(tmp_path, nodes=nodes, replay=table, period_s=5).readings
    assert readings.times == times
    assert_array_equal(readings.values, VALUES)


@pytest.mark.parametrize(
    ("first", "second", "zone"),
    [
        ("2024/01/31 23:55", "2024/2/1", ""),
        ("31.01.2024 23:55:00", "01.02.2024 00:00:00", ""),
        ("31/01/2024 23:55", "31/01/2024 24:00", ""),
        ("1/31/2024 11:55:00 PM", "2/1/2024 12:00:00 AM", ""),
        ("31-Jan-24 23:55", "01-Feb-24 00:00", ""),
        ("January 31, 2024 23:55", "Thu Feb  1 00:00:00 2024", ""),
        ("20240131235500", "20240201T000000", ""),
        ("45322.99653", "45323", ""),
        ("1706745300", "1706745600.0", "+00:00"),
        ("1706745300000", "1706745600000", "+00:00"),
        ("2024-01-31T23:55:00Z", "2024-02-01T01:00:00+01:00", "+00:00"),
        ("2024-01-31T23:55:00-05:00", "2024-02-01T00:00:00-05:00", "-05:00"),
        ("2024-01-31 23:55:00.000 +0100", "2024-02-01 00:00 CET", "+01:00"),
    ],
)
def test_spellings_of_time(tmp_path, first, second, zone):
    assert project_of(tmp_path, replay=stamped(first, second)).readings.times == [T0 + zone, T1 + zone]


def test_day_and_month_are_never_guessed_in_silence(tmp_path):
    table = stamped("03/04/2024 10:00", "03/04/2024 11:00")
    message = refusal(lambda: project_of(tmp_path, replay=table).readings)
    assert all(part in message for part in ("log.csv, line 2", "date_order", "03 April", "04 March"))
    assert project_of(tmp_path, replay=table, date_order="dmy").readings.times[0] == "2024-04-03T10:00:00"
    assert project_of(tmp_path, replay=table, date_order="MDY").readings.times[0] == "2024-03-04T10:00:00"
    dotted = project_of(tmp_path, replay=table.replace("/", "."))
    assert dotted.readings.times[0] == "2024-04-03T10:00:00" and warned(dotted, "date_order")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (stamped("31/01/2024", "01/31/2024"), ["line 3", "line 2", "day first"]),
        (stamped(T0, "2024-02-30T00:00:00", T2), ["line 3", "not a date"]),
        (stamped("soon", T1, T2, T2), ["line 2", '"soon"']),
        (stamped(T0, "00:00:00", T2), ["line 3", "no date"]),
        (stamped(T0 + "Z", T1), ["line 3", "zone"]),
        (stamped(T0 + " IST", T1 + " IST"), ["line 2", "zone"]),
        (stamped("1970-01-01T00:00:00", *TIMES), ["line 2", "step_s"]),
        (WIDE.replace("20.5", "ERR").replace(",12", ",off"), ['line 2, column "1"', "line 4", "missing"]),
        (WIDE.replace("time,1,2", "time,1,1.0"), ["columns 2 and 3"]),
        (long("time,node,a,b\n", "{t},{n},{v},1"), ["which column", "columns = "]),
        (long("", "{t} {n} {v} 1 2"), ["no header", "columns = "]),
    ],
)
def test_faults_in_readings(tmp_path, table, words):
    message = refusal(lambda: project_of(tmp_path, replay=table).readings)
    assert all(word in message for word in ["log.csv", *words]), message


def test_the_hour_that_comes_twice(tmp_path):
    hours = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    table = stamped(*(f"2024-10-27 {hour}" for hour in hours))
    readings = project_of(tmp_path, replay=table, zone="Europe/Paris").readings
    assert readings.values.ravel().tolist() == list(range(6))
    assert readings.times[2:4] == ["2024-10-27T02:30:00+02:00", "2024-10-27T02:00:00+01:00"]
    unzoned = project_of(tmp_path, replay=table)
    assert unzoned.readings.values.ravel().tolist() == [0, 1, 2, 5] and warned(unzoned, "zone")


def seconds(*offsets):
    return stamped(*(dt.datetime(2024, 1, 1, 12) + dt.timedelta(seconds=s) for s in offsets))


@pytest.mark.parametrize(
    ("offsets", "keys", "values"),
    [
        ((0, 60, 120, 180), {"period_s": 120}, [0, 1, 2, 3]),
        ((0, 60, 120, 180), {"step_s": 120}, [0, 2]),
        ((0, 60, 120, 240), {}, [0, 1, 2, nan, 3]),
        ((0, 60, 120, 240), {"period_s": 5}, [0, 1, 2, nan, 3]),
        ((50, 10, 70, 299, 300, 910), {"period_s": 300}, [1, 4, nan, 5]),
        ((1, 59, 121, 179, 299, 361), {}, [0, 1, 2, 3, nan, 4, 5]),
    ],
)
def test_the_rule_for_epochs(tmp_path, offsets, keys, values):
    readings = project_of(tmp_path, replay=seconds(*offsets), **keys).readings
    assert readings.times[0] == "2024-01-01T12:00:00"
    assert_array_equal(readings.values.ravel(), values)


def test_missing_values_and_likely_markers(tmp_path):
    cells = ["20", "", "NA", "n/a", "NaN", "#N/A", "-9999.0", "ERR", "-200", "21"]
    table = "time,a\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))
    project = project_of(tmp_path, replay=table, missing=[-9999, "err"])
    assert_array_equal(project.readings.values.ravel(), [20, *[nan] * 7, -200, 21])
    assert len(project.warnings) == 1 and warned(project, "line 10", "missing = [-200]")
    pressures = project_of(tmp_path, replay="time,a\n0,998\n1,999\n2,1003\n")
    assert pressures.readings and not pressures.warnings


def test_nodes_and_columns_that_do_not_meet(tmp_path):
    project = project_of(tmp_path, nodes="id\n2\n3\n", replay=WIDE)
    assert_array_equal(project.readings.values, [[10, nan], [nan, nan], [12, nan]])
    assert warned(project, "no node", '"1"') and warned(project, "no readings for node 3")
    assert "same ids" in refusal(lambda: project_of(tmp_path, nodes="id\na\nb\n", replay=WIDE).readings)


def test_quantity_picks_the_column(tmp_path):
    table = long("time,node,temperature,RH (%)\n", "{t},{n},0,{v}%")
    assert_array_equal(project_of(tmp_path, replay=table, quantity="humidity").readings.values, VALUES)
    default = project_of(tmp_path, replay=table)
    assert np.nanmax(default.readings.values) == 0 and warned(default, "quantity")
