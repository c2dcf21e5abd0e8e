"""Who hears whom: from measurements, from positions and a range, or everyone."""

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints, Sparse
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.nodes import EXCLUDED, UNKNOWN, MakeError, Nodes
from fieldmesh.project.settings import NetworkSettings
from fieldmesh.tables import headers, limits
from fieldmesh.tables.ids import natural_order
from fieldmesh.tables.table import Table
from fieldmesh.wording import counted, listed, raise_all

_NAME_THEM = "Name the columns under [network], like link_columns = { from = 1, to = 2, delivery = 3 }."
_ROLES = ("from", "to", "delivery", "loss", "sent", "received", "channel", "time")
_MEASURES = (headers.DELIVERY, headers.LOSS, headers.SENT, headers.RECEIVED)


def _matrix(delivery: Floats, senders: Ints, receivers: Ints, count: int) -> Sparse:
    from scipy.sparse import csr_array

    matrix = csr_array((delivery, (senders, receivers)), shape=(count, count))
    matrix.eliminate_zeros()
    return matrix


def all_links(count: int, problem: MakeError) -> Sparse:
    if count * (count - 1) > limits.LINKS:
        raise problem(
            "network",
            f"{count:,} nodes that all hear each other pass the limit of {limits.LINKS:,} links. "
            "Give range_m or links.",
        )
    senders, receivers = np.nonzero(~np.eye(count, dtype=bool))
    return _matrix(np.ones(len(senders)), senders, receivers, count)


def links_in_range(nodes: Nodes, range_m: float, problem: MakeError) -> Sparse:
    from scipy.spatial import KDTree

    if nodes.positions is None:
        raise problem(
            "network.range_m",
            "needs positions. Give nodes a table with x and y, or latitude and longitude, or use links.",
        )
    if np.abs(nodes.positions).max() > 1e9:
        raise problem("network.nodes", "has positions beyond a million kilometres. Mend them.")
    tree = KDTree(nodes.positions)
    reach = range_m * (1 + 1e-9)  # nodes exactly in range must not be lost to rounding
    if len(nodes) ** 2 > limits.LINKS and tree.count_neighbors(tree, reach) - len(nodes) > limits.LINKS:
        raise problem("network.range_m", f"gives more links than the limit of {limits.LINKS:,}. Lower it.")
    a, b = tree.query_pairs(reach, output_type="ndarray").T
    return _matrix(np.ones(2 * len(a)), np.concatenate([a, b]), np.concatenate([b, a]), len(nodes))


def name_link_columns(table: Table, network: NetworkSettings) -> None:
    table.assign(network.link_columns, "link_columns")
    if len(table.columns) not in (2, 3):
        table.take_comment_as_header()
    if not any(table.columns):
        if len(table.columns) not in (2, 3):
            raise FieldmeshError(
                f"{table.name}: has {len(table.columns)} columns and no header. {_NAME_THEM}"
            )
        table.take_as(["from", "to", "delivery"][: len(table.columns)])
    sender, receiver = table.need(headers.FROM, _NAME_THEM), table.need(headers.TO, _NAME_THEM)
    table.account.note(f"links from {table.label(sender)} to {table.label(receiver)}")
    further = (*_MEASURES, headers.CHANNEL, headers.TIME, headers.DATE, headers.COUNTER)
    table.check_obeyed([sender, receiver, *map(table.find, further)], "link_columns", _ROLES)


def ids_in_links(table: Table) -> list[str]:
    return natural_order(table.distinct(headers.FROM)[0] + table.distinct(headers.TO)[0])


def _share(table: Table, column: int, rows: Bools, declared: str | None) -> Floats:
    """A column of fractions or percentages, as fractions."""
    values = table.numbers(column, rows=rows, truth=True)
    positive = values[rows & (values > 0)]
    if any("%" in piece for piece in table.pieces(column)):
        percent = False  # each cell has said so itself
    elif declared:
        percent = declared == "percent"
    else:
        # One slip among fractions must not shrink all the others a hundredfold.
        mostly_large = np.count_nonzero(positive > 1) * 2 > len(positive) and positive.max() > 2
        percent = table.unit(column) in ("%", "pct", "percent") or bool(mostly_large)
        if percent and len(positive) and positive.max() <= 1:
            raise FieldmeshError(
                f"{table.name}: {table.label(column)} is headed as a percentage, but no value is above 1. "
                'Set delivery_unit = "fraction" or "percent" under [network].'
            )
    largest = 100 if percent else 1
    all_fit = not percent and not ((values[rows] < 0) | (values[rows] > 100)).any()
    remedy = (
        "" if not all_fit else ', or set delivery_unit = "percent" under [network] if all are percentages'
    )
    raise_all(
        [
            f"{table.place(row)}, {table.label(column)}: {values[row]:g} is not between 0 and {largest}. "
            f"Mend it{remedy}."
            for row in np.flatnonzero(rows & ((values < 0) | (values > largest)))[:5].tolist()
        ]
    )
    table.account.note(f"delivery from {table.label(column)}{', in percent' if percent else ''}")
    return values / largest


def _delivery(table: Table, rows: Bools, network: NetworkSettings) -> Floats | None:
    found = [table.find(names) for names in _MEASURES]
    if any(map(table.is_assigned, found)):
        found[:2] = [column if table.is_assigned(column) else None for column in found[:2]]
    if found[0] is not None:
        return _share(table, found[0], rows, network.delivery_unit)
    if found[1] is not None:
        table.account.note("delivery is one minus the loss")
        return 1 - _share(table, found[1], rows, network.delivery_unit)
    if network.delivery_unit:
        table.account.warn("has no column of delivery or loss, so delivery_unit has no effect. Remove it.")
    if None not in found[2:] or any(map(table.is_assigned, found[2:])):
        sent, received = table.numbers(headers.SENT, rows=rows), table.numbers(headers.RECEIVED, rows=rows)
        wrong = np.flatnonzero(rows & ((received > sent) | (received < 0)))[:5].tolist()
        raise_all([f"{table.place(row)}: received is not between 0 and sent. Mend it." for row in wrong])
        table.account.note("delivery is received over sent")
        return np.asarray(received / np.where(sent > 0, sent, np.nan))
    if len(table.columns) > 2:
        table.account.warn(
            "has no delivery column, so every link counts as perfect. If it has one by another name, set "
            'link_columns = { delivery = "its name" } under [network].'
        )
    return None


def _channels(table: Table, rows: Bools, wanted: list[int]) -> tuple[Ints, Bools]:
    """A code for the channel of each row, and the rows on the wanted ones."""
    if not wanted:
        codes = (
            table.distinct(headers.CHANNEL)[1] if table.has(headers.CHANNEL) else np.zeros(len(table), int)
        )
        return codes, rows
    channels = table.numbers(table.need(headers.CHANNEL, "Remove link_channels from [network]."))
    absent = [channel for channel in wanted if channel not in channels]
    if absent:
        raise FieldmeshError(f"{table.name}: has no rows on channel {listed(absent)}. Mend link_channels.")
    chosen = np.isin(channels, wanted)
    table.skip("on other channels", rows & ~chosen)
    return np.unique(channels, return_inverse=True)[1], rows & chosen


def _trace_weights(pairs: Ints, channels: Ints, count: int) -> Floats:
    """Each row's part in its link's mean, in a trace that leaves out whatever was not heard.

    A sender is taken to have been measured on a channel as often as its best-heard link is listed.
    Times cannot tell, because each receiver stamps the same burst by its own clock.
    """
    _, channels = np.unique(channels, return_inverse=True)
    channel_count = int(channels.max()) + 1
    _, link, listings = np.unique(pairs * channel_count + channels, return_inverse=True, return_counts=True)
    _, burst = np.unique(pairs // count * channel_count + channels, return_inverse=True)
    trials = np.zeros(int(burst.max()) + 1)
    np.maximum.at(trials, burst, listings[link])
    return np.asarray(1 / (trials[burst] * channel_count))


def _weights(table: Table, rows: Ints, pairs: Ints, delivery: Floats, channels: Ints, count: int) -> Floats:
    """What each row counts for, where links are listed more than once."""
    _, first, link, listings = np.unique(pairs, return_index=True, return_inverse=True, return_counts=True)
    if listings.max() == 1:
        return np.ones(len(pairs))
    if any(table.has(role) for role in (headers.TIME, headers.DATE, headers.COUNTER, headers.CHANNEL)):
        if delivery.min() > 0:
            table.account.note("repeated measurements averaged, an absent row counting as nothing heard")
            return _trace_weights(pairs, channels, count)
        table.account.note("repeated measurements averaged")
    else:
        raise_all(
            [
                f"{table.place(rows[i])}: this link is also in {table.account.line_word} "
                f"{table.line(rows[first[link[i]]])}, with another delivery. Keep one, or add a time column "
                "to have them averaged."
                for i in np.flatnonzero(delivery != delivery[first[link]])[:5]
            ]
        )
        again = [table.line(row) for row in rows[first[link] != np.arange(len(rows))]]
        table.account.warn(f"the same link is listed again in {table.account.lines(again)}, and counts once.")
    return np.asarray(1 / listings[link])


def _usable_rows(table: Table, nodes: Nodes) -> tuple[Ints, Ints, Bools]:
    senders, unknown_senders = nodes.match_column(table, table.need(headers.FROM))
    receivers, unknown_receivers = nodes.match_column(table, table.need(headers.TO))
    lowest = np.minimum(senders, receivers)
    advice = nodes.other_id_column(ids_in_links(table)) if unknown_senders or unknown_receivers else ""
    if (lowest == UNKNOWN).all():
        raise FieldmeshError(
            f"{table.name}: {unknown_senders or unknown_receivers}. {advice or 'Use the same ids in both.'}"
        )
    for sentence in filter(None, (unknown_senders, unknown_receivers)):
        table.account.warn(f"{sentence}. Their rows were skipped. {advice}".strip())
    table.skip("unknown node", lowest == UNKNOWN)
    table.skip("excluded node", lowest == EXCLUDED)
    table.skip("from a node to itself", (lowest >= 0) & (senders == receivers))
    return senders, receivers, (lowest >= 0) & (senders != receivers)


def measured_links(table: Table, nodes: Nodes, network: NetworkSettings) -> Sparse:
    count = len(nodes)
    senders, receivers, usable = _usable_rows(table, nodes)
    channels, usable = _channels(table, usable, network.link_channels)
    given = _delivery(table, usable, network)
    delivery = np.ones(len(table)) if given is None else given
    blank = usable & np.isnan(delivery)
    if blank.any():
        where = table.skip("no delivery", blank)
        table.account.warn(f"{counted(int(blank.sum()), 'link')} with no delivery left out ({where}).")
    rows = np.flatnonzero(usable & ~blank)
    senders, receivers, delivery = senders[rows], receivers[rows], delivery[rows]
    if len(rows):
        pairs = senders.astype(np.int64) * count + receivers
        delivery = delivery * _weights(table, rows, pairs, delivery, channels[rows], count)
    links = _matrix(delivery, senders, receivers, count)
    np.minimum(links.data, 1, out=links.data)  # a sum of shares can round up
    if links.nnz and not links.multiply(links.T).nnz:
        if given is None:
            table.account.note("each pair is listed once, and taken to hear each other")
            return links + links.T
        table.account.warn(
            "no link is listed in both directions. A row covers one direction: add the others."
        )
    return links
