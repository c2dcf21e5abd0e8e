"""The precoding task: each block against a plain matrix product, and the precoders against their limits."""

from functools import cached_property

import numpy as np

from benchmarks.campaign.data import DataFault
from benchmarks.campaign.site import Site, pick, random_radio
from benchmarks.support import sites
from fieldmesh.contract import Inputs

_BLOCK, _ANTENNAS = 4, 2


class Precoding(Site):
    unfit = ("stuck", "drift")  # the symbols come from no sensor
    sleeps = ("light",)

    def __init__(self, folder, random):
        super().__init__(folder, random)
        self.nodes, self.users = random.integers(2, 5), random.integers(2, 4)
        shape, gain = (self.nodes, self.users, 1, _ANTENNAS), 10 ** random.uniform(-6, 0)
        self.channels = gain * (random.normal(size=shape) + 1j * random.normal(size=shape))
        self.keys = {"kind": "precoding", "method": pick(random, central=3, distributed=1), "block": _BLOCK}
        self.keys |= {"channels": "channels.npz", "power": 1.0, "leakage_limit": 0.3 * gain**2}
        np.savez(folder / "channels.npz", channels=self.channels)
        network = {"nodes": "nodes.csv"} | random_radio(random) | {"range_m": None}
        sites.write_settings(folder, {"network": network, "task": self.keys})
        (folder / "nodes.csv").write_text("id\n" + "".join(f"{k}\n" for k in range(self.nodes)))

    def inputs(self, random, spoil):
        pairs, fault = random.choice([-1, 1], (self.epochs * _BLOCK, 2 * self.users)) / np.sqrt(2), None
        if spoil:
            fault = DataFault.drawn(random, 2 * self.users, random.integers(_BLOCK, len(pairs)))
            pairs = fault.applied(pairs)
        self.symbols = pairs.view(complex).reshape(self.epochs, _BLOCK, self.users)
        inputs = Inputs(np.repeat(pairs.reshape(self.epochs, 1, -1), self.nodes, axis=1))
        return inputs, fault and DataFault(fault.kind, fault.columns, fault.onset // _BLOCK, fault.size)

    @cached_property
    def precoders(self):
        """(nodes, users, antennas). NaN, which makes every block wrong, if they break a limit."""
        precoders = self.design.blueprint.arrays["precoders"][..., 0]
        heard = (np.abs(np.einsum("qja,qia->qij", self.channels[:, :, 0], precoders)) ** 2).sum(axis=0)
        leakage = heard[~np.eye(self.users, dtype=bool)].max() / self.keys["leakage_limit"]
        power = (np.abs(precoders) ** 2).sum(axis=(1, 2)).max() / self.keys["power"]
        return precoders if max(leakage, power) <= 1 + 1e-6 else precoders * np.nan

    def is_right(self, epoch, node):
        symbols = self.symbols[epoch.number]
        samples = epoch.values[node].copy().view(complex).reshape(_BLOCK, _ANTENNAS)
        return np.abs(samples - symbols @ self.precoders[node]).max() <= 1e-5 * np.abs(symbols).max()
