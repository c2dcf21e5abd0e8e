"""Trailers are written and read here from the format that `relay` states, not with its own code."""

import struct
from random import Random
from types import SimpleNamespace

import networkx
import pytest

from fieldmesh_node import record
from fieldmesh_node.relay import Relay, is_trailer

NOBODY = 0xFFFF
SIZE = record.HEADER_SIZE  # of the least record
OWN = 9


def entry(*marks):
    return bytes(marks).ljust(SIZE, b".")


def trailer(stamp=0, distance=0, parent=NOBODY, number=0, acks=(), records=()):
    head = struct.pack("<HHHBB", stamp, distance, parent, number, len(acks))
    acknowledgements = b"".join(struct.pack("<HB", *ack) for ack in acks)
    return head + acknowledgements + b"".join(bytes([len(data)]) + data for data in records)


class Station:
    def __init__(self, node=OWN, neighbours=(1, 2), costs=None, room=20):
        """`room` is in records."""
        self.neighbours, self.delivered = list(neighbours), []
        costs = costs or [4] * len(self.neighbours)
        config = SimpleNamespace(
            node=node, neighbours=self.neighbours, costs=costs, relay_bytes=room * (SIZE + 1), brief=False
        )
        self.relay = Relay(config, self.delivered)

    def hear(self, sender, data, epoch=0):
        self.relay.read(self.neighbours.index(sender), b"head" + data + b"tag", 4, 4 + len(data), epoch)

    def say(self, room=200):
        frame = bytearray(250)
        return bytes(frame[4 : self.relay.write(frame, 4, 4 + room)])


def routed(**options):
    """A node whose parent is node 1, at distance 4."""
    station = Station(**options)
    station.hear(1, trailer())
    return station


def test_only_whole_trailers_are_trailers():
    data = trailer(acks=[(1, 2), (3, 4)], records=[entry(1), entry(2) + b"more"])
    whole = [size for size in range(len(data) + 1) if is_trailer(b"xx" + data, 2, 2 + size)]
    assert whole == [0, 14, 15 + SIZE, len(data)]
    short = trailer(records=[bytes(SIZE - 1)])
    assert not is_trailer(short, 0, len(short))


def test_a_collector_stamps_its_route_with_the_epoch():
    station = Station()
    station.relay.collect(True, 0x12345)
    assert station.say() == trailer(stamp=0x2345)
    station.hear(1, trailer(stamp=0x2346), epoch=0x12346)
    assert station.say() == trailer(stamp=0x2345)


@pytest.mark.parametrize("epoch", [5, 0x10000])
def test_the_newest_stamp_wins_and_then_the_shortest_distance(epoch):
    station, old, new = Station(costs=[4, 10]), (epoch - 1) % 2**16, epoch % 2**16
    for sender, offer, route in [
        (1, (old, 20), (old, 24, 1)),
        (2, (old, 14), (old, 24, 1)),
        (2, (old, 13), (old, 23, 2)),
        (1, (new, 90), (new, 94, 1)),
        (2, (old, 0), (new, 94, 1)),
    ]:
        station.hear(sender, trailer(*offer), epoch)
        assert station.say() == trailer(*route)


def test_a_route_lapses_after_an_epoch_without_news_and_an_old_one_is_not_taken():
    station = routed()
    station.relay.begin(1)
    assert station.relay.routed
    station.relay.begin(2)
    station.hear(1, trailer(stamp=0), epoch=2)
    assert not station.relay.routed


def test_no_route_is_taken_through_a_child():
    station = Station()
    station.hear(1, trailer(parent=OWN))
    assert not station.relay.routed


def test_a_batch_is_repeated_unchanged_until_it_is_acknowledged():
    station = routed()
    station.relay.put(entry(1))
    first = trailer(0, 4, 1, number=1, records=[entry(1)])
    assert station.say() == first
    station.relay.put(entry(2))
    station.hear(1, trailer(acks=[(OWN, 0), (OWN + 1, 1)]))
    assert station.say() == first
    station.hear(1, trailer(acks=[(OWN, 1)]))
    assert station.say() == trailer(0, 4, 1, number=2, records=[entry(2)])


def test_a_repeated_batch_is_acknowledged_again_but_taken_once():
    station = Station()
    station.relay.collect(True, 0)
    for _ in range(2):
        station.hear(2, trailer(parent=OWN, number=7, records=[entry(1), entry(2)]))
        assert station.say() == trailer(acks=[(2, 7)])
    assert station.delivered == [entry(1), entry(2)]


def test_children_get_only_half_of_the_queue():
    station = routed(neighbours=(1, 2, 3), room=4)
    station.hear(2, trailer(parent=OWN, number=1, records=[entry(1), entry(2)]))
    station.hear(3, trailer(parent=OWN, number=1, records=[entry(3)]))
    assert station.say() == trailer(0, 4, 1, number=1, acks=[(2, 1)], records=[entry(1), entry(2)])


@pytest.mark.parametrize(("make", "dropped"), [(routed, 2), (Station, 0)])
def test_the_oldest_record_gives_way_and_counts_only_if_a_cable_is_in_reach(make, dropped):
    station = make(room=3)
    for number in range(5):
        station.relay.put(entry(number))
    station.relay.collect(True, 0)
    assert (station.delivered, station.relay.dropped) == ([entry(2), entry(3), entry(4)], dropped)


def test_a_trailer_is_whole_and_within_its_room():
    for room in range(100):
        station = routed(neighbours=range(1, 8))
        for child in range(2, 8):
            station.hear(child, trailer(parent=OWN, records=[entry(child)]))
        data = station.say(room)
        assert len(data) <= room and is_trailer(data, 0, len(data))
    assert entry(2) in data


def test_an_idle_node_falls_silent_once_its_route_is_announced():
    station = routed()
    assert station.relay.busy()
    for _ in range(20):
        station.say()
    assert not station.relay.busy()
    station.relay.put(entry(1))
    assert station.relay.busy()


@pytest.mark.parametrize("seed", range(8))
def test_under_loss_every_record_reaches_the_cable_and_routes_become_the_shortest(seed):
    random, graph = Random(seed), networkx.connected_watts_strogatz_graph(10, 4, 0.3, seed=seed)
    networkx.set_edge_attributes(graph, {edge: random.randint(4, 30) for edge in graph.edges}, "weight")
    stations = [
        Station(node, graph[node], [link["weight"] for link in graph[node].values()], room=12)
        for node in range(10)
    ]
    stations[0].relay.collect(True, 0)
    records = [entry(node, number) for node in range(1, 10) for number in range(5)]
    for data in records:
        stations[data[0]].relay.put(data)
    for _ in range(200):
        for sender, station in enumerate(stations):
            if station.relay.routed:
                data = station.say(room=80)
                for receiver in graph[sender]:
                    if random.random() > 0.3:
                        stations[receiver].hear(sender, data)
    assert set(stations[0].delivered) == set(records)
    distances = {node: struct.unpack_from("<H", station.say(), 2)[0] for node, station in enumerate(stations)}
    assert distances == networkx.single_source_dijkstra_path_length(graph, 0)


def test_a_node_whose_cable_is_behind_leaves_a_batch_with_its_child():
    station, batch = Station(), trailer(parent=OWN, number=1, records=[entry(1)])
    station.relay.collect(True, 0, full=True)
    station.hear(1, batch)
    assert not station.delivered and station.say() == trailer()
    station.relay.collect(True, 0)
    station.hear(1, batch)
    assert station.delivered == [entry(1)] and station.say() == trailer(acks=[(1, 1)])
