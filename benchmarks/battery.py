"""Sleep, in virtual time: the period over 30 days, a node alone, and the Intel Lab's batteries.

python -m benchmarks.battery [period | alone | intel]...
"""

import csv
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.support import data, sites
from benchmarks.support.bounds import Bounds
from benchmarks.support.sleeping import PERIOD_S, Site, write_line
from fieldmesh.provision.forecast import first_empty, forecast, spenders
from fieldmesh.report.figures import run_figures
from fieldmesh_hil.emulator.faults import Fault

MONTH = 30 * 288  # periods
INTEL_EPOCHS = 288
_LEFT_OUT = (5, 15)  # motes with no readings


def period(bounds, folder):
    """Four nodes in a line, at 20% loss. The first runs also lose their leader on the second day."""
    print(f"{'30 days':28} {'mean period':>12} {'worst day':>10} {'settled':>8} {'awake':>7}")
    for sleep, mains, within in [("light", [], 0.02), ("deep", [], 0.02), ("light", ["3"], 0.001)]:
        site = Site(write_line(folder, 4, sleep=sleep, mains=mains))
        if sleep == "light":
            site.emulator.add(Fault.of("death", node="0", epoch=400))
        site.run(MONTH)
        epochs, times_s = np.array(site.begun[1]).T
        mean_s = (times_s[-1] - times_s[0]) / (epochs[-1] - epochs[0])
        days_s = np.diff(times_s[::288]) / np.diff(epochs[::288])
        worst_s = days_s[np.abs(days_s - PERIOD_S).argmax()]
        settled = np.mean([{1, 2, 3} <= site.settled[epoch] for epoch in range(int(epochs[-1]))])
        awake_s = (site.batteries[2].listening_us + site.batteries[2].waking_us) / 1e6 / len(epochs)
        name = f"{sleep}, " + ("a node awake" if mains else "all asleep")
        print(f"{name:28} {mean_s:10.3f} s {worst_s:8.3f} s {settled:8.2%} {awake_s:5.2f} s", flush=True)
        bounds.at_most(f"{name}: the worst day's error", abs(worst_s / PERIOD_S - 1), within)
        bounds.at_least(f"{name}: the share of epochs settled", settled, 0.99)


def alone(bounds, folder):
    site = Site(write_line(folder, 3))
    site.emulator.add(Fault.of("death", nodes=["1", "2"], epoch=5))
    site.run(MONTH)
    share, usual = site.drawn_mc()[0] / 3600 / 2500, 30 / forecast(site.design)[0].days
    print(
        f"A node alone for 30 days draws {share:.1%} of 2,500 mAh; in its network it would draw {usual:.1%}."
    )
    bounds.at_most("the share that a node alone draws in 30 days", share, 0.25)


def intel(bounds, folder):
    """Each mote's sleep clock follows the temperatures that it recorded."""
    lab = data.data_path("data/intel-lab")
    if not lab.exists():
        sys.exit(data.absent(lab))
    settings = {
        "network": {"nodes": str(lab / "nodes.csv"), "range_m": 15, "loss": 0.3, "exclude": _LEFT_OUT},
        "sensor": {"replay": str(lab / "temperature.csv"), "period_s": PERIOD_S},
        "task": {"kind": "field", "method": "auto", "basis": "learned", "rank": 4, "learn_rows": 864},
        "board": {"profile": "c3"},
        "power": {"sleep": "auto", "battery_mah": 2500},
    }
    settings["task"] |= {"cost": "huber", "width": 2.0, "alarm": 7.0}
    sites.write_settings(folder, settings)
    with open(lab / "temperature.csv") as file:
        header, *rows = csv.reader(file)
    recorded = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows[864:]])

    def give_temperatures(emulator):
        for name, station in zip(emulator.design.network.ids, emulator.stations, strict=True):
            values = recorded[:, header.index(name) - 1]
            known = np.flatnonzero(values < 45)  # a dying mote reports up to 122 C
            station.battery.temperature = lambda time_s, known=known, values=values: (
                np.interp(time_s / PERIOD_S, known, values[known]) if len(known) else 21.0
            )

    options = {"first": 864, "epochs": INTEL_EPOCHS, "collect_at": 0, "prepare": give_temperatures}
    with sites.emulate(folder, **options) as run:
        figures, worst = run_figures(run), first_empty(run.lives)
        expected = first_empty(forecast(run.design, collected=True))
        name = run.design.network.ids[worst.node]
    share = figures["settled"] / (INTEL_EPOCHS * figures["nodes"])
    print(
        f"The Intel Lab, {INTEL_EPOCHS} epochs: {share:.2%} settled and delivered, {figures['wrong']} wrong; "
        f"awake {figures['awake_s']:.2f} s.\nMote {name} runs out first, after {worst.days:.0f} days "
        f"({spenders(worst)}). The forecast is {expected.days:.0f}."
    )
    bounds.at_least("battery_days", figures["battery_days"], 120)
    bounds.at_least("the share settled and delivered", share, 0.99)
    bounds.at_most("wrong results", figures["wrong"], 0)
    bounds.at_most("the forecast's error", abs(expected.days / worst.days - 1), 0.2)


PARTS = {"period": period, "alone": alone, "intel": intel}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    with Bounds() as bounds:
        for part in sys.argv[1:] or PARTS:
            with tempfile.TemporaryDirectory() as folder:
                PARTS[part](bounds, Path(folder))
