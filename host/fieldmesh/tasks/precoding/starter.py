"""The starter project: seven transmitters on a hexagonal grid, with generated channels."""

from pathlib import Path

from fieldmesh.design.precoding import hexagonal_layout
from fieldmesh.tasks.starters import write_csv

_CELL_RADIUS_M = 25

_PROJECT = """\
# Joint transmission: several multi-antenna transmitters serve each user, within limits on power and on
# what leaks to other users. The channels are generated; name a file to use yours. Each node applies its
# precoders to blocks of symbols. An ESP32 has no multi-antenna radio for them: see front_end below.
#
#   fieldmesh design . --export precoders.npz
#   fieldmesh emulate . --out first.run
#   fieldmesh report first.run --out first.html
version = 1

[network]
nodes = "nodes.csv"          # one row per transmitter, in the order of the channels' first axis
range_m = 60                 # who exchanges messages with whom
loss = 0.1

[task]
kind = "precoding"
# channels = "channels.mat"  # NPZ or MAT: transmitters x users x receive x transmit antennas
users_per_site = 3           # without a file: a hexagonal layout with one site per node
transmit_antennas = 4
receive_antennas = 2
seed = 1

power = 1.0                  # per transmitter, in watts; or a list
leakage_limit = 1e-4         # the most that one user's signal may put on another user
noise = 5e-4                 # at each user
# alpha = 3e-4               # raising it switches antennas and links off
# fronthaul = 2.0            # bit/s/Hz that each transmitter can be fed
# streams = 2                # per user

method = "central"           # central, distributed or cvxpy
# shares = "equal"           # distributed: adaptive or equal shares of each leakage limit
# exchanges = 2              # distributed: rounds of messages per step
# recovery = "randomisation" # or eigenvector

block = 32                   # symbols per user and epoch
# symbols = "symbols.npz"    # instants x users x streams, of unit power; otherwise generated QPSK
# front_end = "front_end.py" # your code on the node, which is handed each block of antenna samples

[board]
profile = "esp32"
"""

_FRONT_END = '''\
"""Runs on each node once front_end is set in fieldmesh.toml. Send the samples to your radio from here."""

from fieldmesh_node.tasks import precoding


class Task(precoding.Task):
    def transmit(self, samples):
        # samples is an array("f") of self.block instants x self.antennas x (real, imaginary).
        # With a converter on SPI, for instance: self.spi.write(samples)
        pass
'''


def write(folder: Path) -> None:
    sites = (hexagonal_layout().sites * _CELL_RADIUS_M).round(1) + 0.0
    (folder / "fieldmesh.toml").write_text(_PROJECT)
    (folder / "front_end.py").write_text(_FRONT_END)
    write_csv(
        folder / "nodes.csv",
        ["id", "x", "y"],
        [(name, *at) for name, at in zip("ABCDEFG", sites, strict=True)],
    )
