"""Generated readings, laid out as loggers and public archives lay out theirs."""

import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.projects import project_of, refusal, warned, write

IDS = ("501", "502", "503")
NODES = "id\n501\n502\n503\n"
TIMES = [dt.datetime(2022, 5, 13, 22) + dt.timedelta(hours=hour) for hour in range(4)]
TEMPERATURE = np.array([[18.5, 19.25, 17], [18.25, 19.5, 17.5], [18, 19, 16.75], [17.5, 18.75, 16.5]])
HUMIDITY = 100 - 2 * TEMPERATURE
SERIAL = "(LGR S/N: 9{n}, SEN S/N: 9{n})"

# The name of each node's file, what stands above the rows, a row, and what stands below.
ONE_NODE = {
    "HOBO": (
        "{n}.csv",
        f'"Plot Title: {{n}}"\n"#","Date Time, GMT+02:00","Temp, °C {SERIAL}","RH, % {SERIAL}","Stopped"\n',
        "{i},{t:%m/%d/%y %I:%M:%S %p},{v},{h},",
        "",
    ),
    "HOBO, saved by a spreadsheet": (
        "{n} 2022-05-14 15_21_26 EST (Data EST).csv",
        f'Plot Title: {{n}},,,\n#,"Date Time, GMT+02:00","Temp, °C {SERIAL}","RH, % {SERIAL}"\n',
        "{i},{t:%m/%d/%Y %H:%M},{v},{h}",
        "",
    ),
    "HOBO, with tabs": (
        "site_{n}_0.txt",
        '"Plot Title: {n}"\n#\tDate\tTime\tTemp (°C)\tRH (%)\n',
        "{i}\t{t:%Y-%m-%d\t%H:%M:%S}\t{v}\t{h}",
        "",
    ),
    "HOBOconnect": (
        "{n}/export.csv",
        "#,Date-Time (CEST),Ch: 1 - Temperature   (°C),Ch: 2 - RH   (%),Dew Point   (°C)\n",
        "{i},{t:%m/%d/%Y %H:%M:%S},{v},{h},9.5",
        "",
    ),
    "TOA5": (
        "CR1000_{n}_Table1.dat",
        '"TOA5","{n}","CR1000","1","Std.32","CPU:a.CR1","2","Table1"\n'
        '"TIMESTAMP","RECORD","BattV_Min","PTemp_C","AirTC_Avg","RH"\n'
        '"TS","RN","Volts","Deg C","Deg C","%"\n"","","Min","Smp","Avg","Smp"\n',
        '"{t}",{i},12.6,25,{v},{h}',
        "",
    ),
    "NDBC": (
        "{n}h2022.txt",
        "#YY  MM DD hh mm WDIR  ATMP  RH\n#yr  mo dy hr mn degT  degC  %\n",
        "{t:%Y %m %d %H %M} 120  {v}  {h}",
        "",
    ),
    "sensor.community": (
        "2022-05-13_dht22_sensor_{n}.csv",
        "sensor_id;sensor_type;location;lat;lon;timestamp;temperature;humidity\n",
        "{n};DHT22;77;48.1;9.2;{t:%Y-%m-%dT%H:%M:%S};{v};{h}",
        "",
    ),
    "an SD card": (
        "LOG{n}.CSV",
        "# started\n#stamp,temp_c,hum_pct,vbat\n",
        "{t:%Y/%m/%d %H:%M:%S},{v},{h},3.7",
        "2022/05/14 0",
    ),
    "a year and its days": ("n{n}.dat", "Year,DOY,hhmm,Temp,RH\n", "{t:%Y,%j,%H%M},{v},{h}", "*** END ***\n"),
    "a date and an hour": (
        "{n}.csv",
        "No,date,hour,temp,rh\n",
        "{i},{t:%Y-%m-%d,%H},{v},{h}",
        "--------\nRecords:,4\nExported by Logger 2.1, build 7, on Monday, for Ann, Bo, and Cy\n<EOF>\n",
    ),
    "a row to each quantity": (
        "{n}.csv",
        "time,parameter,value\n",
        "{t},Air temp (°C),{v}\n{t},RH,{h}",
        "END\n",
    ),
}


def files_of(folder, name, above, row, below):
    for n, temperatures, humidities in zip(IDS, TEMPERATURE.T, HUMIDITY.T, strict=True):
        cells = enumerate(zip(TIMES, temperatures, humidities, strict=True), 1)
        rows = "".join(row.format(n=n, i=i, t=t, v=v, h=h) + "\n" for i, (t, v, h) in cells)
        write(folder / "logs" / name.format(n=n), above.format(n=n) + rows + below)
    return "logs/*/*" if "/" in name else "logs"


def long(header, row):
    return header + "".join(
        row.format(n=n, t=t, v=TEMPERATURE[i, k], h=HUMIDITY[i, k]) + "\n"
        for i, t in enumerate(TIMES)
        for k, n in enumerate(IDS)
    )


def wide(header, row):
    cells = enumerate(zip(TIMES, TEMPERATURE, HUMIDITY, strict=True), 1)
    return header + "".join(
        row.format(i=i, t=t, v=",".join(map(str, v)), h=",".join(map(str, h))) + "\n"
        for i, (t, v, h) in cells
    )


def assert_read(readings, values=TEMPERATURE):
    assert_array_equal(readings.values, values)
    assert readings.times == [time.isoformat() for time in TIMES]


@pytest.mark.parametrize("logger", ONE_NODE)
def test_a_file_to_each_node_gives_both_quantities_without_a_warning(tmp_path, logger):
    replay = files_of(tmp_path, *ONE_NODE[logger])
    project = project_of(tmp_path, nodes=NODES, replay=replay, quantity=["temperature", "humidity"])
    assert_read(project.readings)
    assert_read(project.of("humidity").readings, HUMIDITY)
    assert not project.warnings
    unlisted = project_of(tmp_path, replay=replay)
    assert_read(unlisted.readings)
    assert len(unlisted.warnings) <= 1


ALL_NODES = {
    "a column to each quantity": long("time,node,temp,rh\n", "{t},{n},{v},{h}"),
    "a column of quantities": long("time,node,quantity,value\n", "{t},{n},temp,{v}\n{t},{n},humidity,{h}"),
    "an unfamiliar name for the ids": long("time,Logger,Temp_C,RH_pct\n", "{t},{n},{v},{h}"),
    "DWD": long("STATIONS_ID;MESS_DATUM;QN_9;TEMP;RH;eor\n", "  {n};{t:%Y%m%d%H};  3; {v}; {h};eor"),
    "Météo-France": long("numer_sta,date,temp,hum,\n", "{n},{t:%Y%m%d%H%M%S},{v},{h},") + "EOF\n",
    "a split date": long("year,month,day,hour,TEMP,HUMI,station\n", "{t:%Y,%m,%d,%H},{v},{h},{n}"),
    "colons": wide(
        "time," + ",".join(f"{n}:{q}" for q in ("temperature", "humidity") for n in IDS) + "\n", "{t},{v},{h}"
    ),
    "prefixes": wide(
        "No,time," + ",".join(f"{q}_{n}" for q in ("Temp", "RH") for n in IDS) + "\n", "{i},{t},{v},{h}"
    ),
    "units": wide("time," + ",".join(f"{n} ({q})" for q in ("°C", "%RH") for n in IDS) + "\n", "{t},{v},{h}"),
}


@pytest.mark.parametrize("nodes", [NODES, None])
@pytest.mark.parametrize("table", ALL_NODES)
def test_one_table_gives_both_quantities(tmp_path, table, nodes):
    project = project_of(tmp_path, nodes=nodes, replay=ALL_NODES[table], quantity="humidity")
    assert project.nodes.ids == IDS
    assert_read(project.readings, HUMIDITY)
    assert not project.warnings
    both = project_of(tmp_path, nodes=nodes, replay=ALL_NODES[table], quantity=["humidity", "temperature"])
    assert both.nodes.ids == IDS
    assert_read(both.of("humidity").readings, HUMIDITY)
    assert_read(both.of("temperature").readings)
    assert not both.warnings
    for quantity in ("pressure", ["humidity", "pressure"]):
        lacking = project_of(tmp_path, nodes=nodes, replay=ALL_NODES[table], quantity=quantity)
        assert "log.csv" in refusal(lambda: lacking.readings)  # noqa: B023


@pytest.mark.parametrize(
    ("header", "row", "word"),
    [
        ("#,time,501,502,503", "{i},{t},{v}", None),
        ("time,Scan,501,502,503", "{t},{i},{v}", None),
        ("Lfd,time,501,502,503", "{i},{t},{v}", None),
        ("#stamp,501,502,503", "{t},{v}", None),
        ("year,month,day,hour,501,502,503", "{t:%Y,%m,%d,%H},{v}", None),
        ("time,501,502,503,battery_mV", "{t},{v},3700", "battery_mV"),
        ("time,501,502,503,RSSI,Humidity", "{t},{v},-70,55", "RSSI"),
        ("time,501 (°C),502 (°C),503 (°C),supply (V)", "{t},{v},3.3", "supply"),
        ("time,501,502,503,uploaded", "{t},{v},{t}", "uploaded"),
    ],
)
def test_counters_and_other_quantities_are_no_nodes(tmp_path, header, row, word):
    project = project_of(tmp_path, replay=wide(header + "\n", row))
    assert project.nodes.ids == IDS
    assert_read(project.readings)
    assert warned(project, "left out", word) if word else not project.warnings


@pytest.mark.parametrize(
    "names", ["room_a,room_c,room_v", "hall,battery room,wind tunnel", "temp1,temp2,temp3", "m,n,o"]
)
def test_nodes_may_sound_like_quantities(tmp_path, names):
    project = project_of(tmp_path, replay=wide(f"time,{names}\n", "{t},{v}"))
    assert_read(project.readings)
    assert ",".join(project.nodes.ids) == names and not project.warnings


def test_a_column_that_is_no_node_may_still_be_excluded(tmp_path):
    table = wide("No,time,501,502,503,battery\n", "{i},{t},{v},3.3")
    project = project_of(tmp_path, replay=table, exclude=["No", "battery"])
    assert_read(project.readings)
    assert not project.warnings


def test_one_logger_s_quantities_are_one_node(tmp_path):
    files_of(tmp_path, *ONE_NODE["TOA5"])
    project = project_of(tmp_path, replay="logs/CR1000_501_Table1.dat")
    assert project.nodes.ids == ("CR1000_501_Table1",)
    assert_read(project.readings, TEMPERATURE[:, :1])


@pytest.mark.parametrize("row", ["{v}", "{i},{v}", "{t},{v}"])
def test_a_wide_table_with_no_header(tmp_path, row):
    project = project_of(tmp_path, nodes=NODES, replay=wide("", row))
    assert_array_equal(project.readings.values, TEMPERATURE)
    assert warned(project, "3 columns", "3 nodes")


@pytest.mark.parametrize("name", ["data_{n}_0", "2022-01-02_{n}", "v1_bme280-{n}", "logger{n} (1)"])
def test_the_id_is_the_part_of_a_name_that_tells_files_apart(tmp_path, name):
    for n in range(3):
        write(tmp_path / f"logs/{name.format(n=n)}.csv", f"time,level\n0,{10 + n}\n")
    assert project_of(tmp_path, nodes="id\n0\n1\n2\n", replay="logs").readings.values.tolist() == [
        [10, 11, 12]
    ]


def test_names_that_could_mean_two_nodes_are_not_guessed(tmp_path):
    for name in ("1_1", "1_2", "2_1", "2_2"):
        write(tmp_path / f"logs/d_{name}.csv", "time,level\n0,1\n")
    assert "Rename" in refusal(lambda: project_of(tmp_path, nodes="id\n1\n2\n", replay="logs").readings)


def test_one_message_covers_all_files_with_one_quirk(tmp_path):
    for n in range(30):
        rows = "".join(f"{i},{-9999 if i == n % 3 else 20},1\n" for i in range(4 + n))
        write(tmp_path / f"logs/{n}.csv", f"time,temp,rh\n{rows}99,20\n")
    project = project_of(tmp_path, replay="logs")
    assert project.readings
    for word in ("-9999", "fewer than 3 cells", "several columns"):
        (warning,) = (warning for warning in project.warnings if word in warning)
        assert "29 more files" in warning
    message = refusal(lambda: project_of(tmp_path, replay="logs", columns={"value": "depth"}).readings)
    assert "\n" not in message and "29 more files" in message


def test_a_faulty_last_row_is_no_trailer(tmp_path):
    table = wide("time,501,502,503\n", "{t},{v}") + "soon,1,2,3\n"
    assert "line 6" in refusal(lambda: project_of(tmp_path, replay=table).readings)
    assert project_of(tmp_path, nodes="id,x,y\n1,0,0\n2,1,1\nend\n").nodes.ids == ("1", "2", "end")


def test_a_count_of_things_is_no_count_of_rows(tmp_path):
    table = "time,node,count,level\n0,a,7,1\n1,a,3,1\n2,a,9,1\n"
    assert "which column" in refusal(lambda: project_of(tmp_path, replay=table).readings)
