"""Updates the Intel Lab's 52 motes over the air at 30% loss, through mote 1, in the firmware engine.

python -m benchmarks.update [SEEDS]
"""

import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

from benchmarks.support import sites
from benchmarks.support.bounds import Bounds
from benchmarks.support.data import absent, data_path
from benchmarks.support.updating import Site, other_firmware
from fieldmesh.fleet.update.outcome import UPDATED

LAB = data_path("data/intel-lab")
TASK = {"kind": "field", "method": "auto", "basis": "learned", "rank": 4, "learn_rows": 864}
TASK |= {"cost": "huber", "width": 2.0}
NETWORKS = {
    "no period": {},
    "every 31 s": {"sensor": {"period_s": 31}},
    "C3s, asleep for 300 s": {
        "sensor": {"period_s": 300},
        "board": {"profile": "c3"},
        "power": {"sleep": "light", "battery_mah": 2500},
    },
}
CHANGES = [  # with the bound on its seconds
    ("a new design", {"task.learn_rows": 720}, nullcontext, 300),
    ("all the firmware", {"task.learn_rows": 720}, other_firmware, 600),
]


def write_lab(folder, sections):
    settings = {
        "network": {"nodes": str(LAB / "nodes.csv"), "exclude": [5, 15], "range_m": 15, "loss": 0.3},
        "sensor": {"replay": str(LAB / "temperature.csv")},
        "task": TASK,
    }
    sites.write_settings(
        folder, {name: settings.get(name, {}) | sections.get(name, {}) for name in settings | sections}
    )


def measure(site, overrides):
    """From the moment when the cabled mote answers until every mote has passed its trial."""
    site.run(max(30, 2.5 * site.network.design.timing.epoch_s))
    site.network.line("1")
    before, boots, began_s = set(site.results), len(site.boots), site.now_s
    outcome = site.update(overrides)
    restarts = [seconds for seconds, _, _ in site.boots[boots:]]
    during = sorted(set(site.results) - before)
    return outcome, site.now_s - began_s, max(restarts) - min(restarts), during


def main(bounds, root, seeds=1):
    print(f"{'':42}{'kB':>6}{'seconds':>9}{'restarts within, s':>20}{'epochs':>8}{'settled':>9}")
    for seed in range(seeds):
        for number, (network, sections) in enumerate(NETWORKS.items()):
            folder = root / f"{seed}-{number}"
            folder.mkdir()
            write_lab(folder, sections)
            site = Site(folder, seed=seed)
            for change, overrides, firmware, most_s in CHANGES:
                with firmware():
                    outcome, seconds, spread_s, during = measure(site, overrides)
                title, share = f"{network}: {change}", site.settled_share(during)
                figures = f"{outcome.sent_bytes / 1000:6.0f}{seconds:9.0f}{spread_s:20.1f}{len(during):8}"
                print(f"{title:42}{figures}{share:9.1%}", flush=True)
                bounds.holds(f"{title}: {outcome.problems}", set(outcome.states.values()) == {UPDATED})
                bounds.at_most(f"{title}: the seconds", seconds, most_s)
                bounds.at_least(f"{title}: the share of results that settled meanwhile", share, 0.9)


if __name__ == "__main__":
    if not LAB.exists():
        sys.exit(absent(LAB))
    with tempfile.TemporaryDirectory() as root, Bounds() as bounds:
        main(bounds, Path(root), *map(int, sys.argv[1:]))
