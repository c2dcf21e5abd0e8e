"""Random faults of the radio and the nodes."""

from fieldmesh_hil.emulator.faults import KINDS, Fault

_MORE_OFTEN = ("reboot", "death", "death", "partition", "loss")


def random_faults(design, random, count, epochs, unfit=()):
    """Of any kinds but the `unfit`, each starting within the first `epochs`."""
    network, rounds = design.network, design.timing.rounds
    faults = []
    for kind in random.choice([kind for kind in (*KINDS, *_MORE_OFTEN) if kind not in unfit], count):
        link = random.integers(len(network.senders))
        most = {"partition": len(network) // 2, "death": len(network) // 2, "reboot": 2}.get(kind, 1)
        values = {
            "nodes": random.choice(network.ids, random.integers(max(most, 1)) + 1, replace=False).tolist(),
            "link": [network.ids[network.senders[link]], network.ids[network.receivers[link]]],
            "share": float(random.uniform(0.1, 0.7)),
            "burst": float(random.choice([1, 3, 15])),
            "ppm": float(random.uniform(-2000, 2000)),
            "value": float(random.normal(0, 10)),
        }
        needed, optional = KINDS[kind]
        given = [*needed, *(key for key in optional if key in values and random.random() < 0.4)]
        keys = {key: values[key] for key in given}
        if "link" in keys:
            keys.pop("nodes", None)
        lengths = [{}, {"epochs": random.integers(1, 3)}, {"rounds": random.integers(rounds) + 1}]
        # An epoch mostly ends long before its last round, so early rounds are drawn more often.
        round = int(rounds ** random.random()) - 1
        when = {"epoch": random.integers(epochs), "round": round}
        faults.append(Fault.of(str(kind), **keys, **when, **lengths[random.integers(3)]))
    return faults
