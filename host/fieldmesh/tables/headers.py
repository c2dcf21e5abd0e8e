"""The names that people give to columns. Within each role, earlier names win."""

import re
import unicodedata
from functools import lru_cache


def _names(words: str) -> tuple[str, ...]:
    return tuple(words.split())


NODE = _names(
    "node node_id mote mote_id sensor_id device_id station_id node_name node_no node_number id "
    "device station name label sensor_name device_name station_name sensor"
)
X = _names("x x_pos pos_x x_position position_x x_coord x_coordinate easting east")
Y = _names("y y_pos pos_y y_position position_y y_coord y_coordinate northing north")
LATITUDE = _names("latitude lat gps_lat")
LONGITUDE = _names("longitude lon lng long gps_lon")
MAC = _names("mac mac_address mac_addr")
BOARD = _names("board profile board_type chip")
FROM = _names("from src source sender tx transmitter from_id from_node src_id source_id sender_id node_a")
TO = _names("to dst dest destination target receiver rx to_id to_node dst_id target_id receiver_id node_b")
DELIVERY = _names(
    "delivery pdr prr delivery_ratio delivery_rate delivery_probability packet_delivery_ratio "
    "probability prob success success_rate reliability p"
)
LOSS = _names("loss packet_loss loss_rate per")
SENT = _names("sent packets_sent tx_count")
RECEIVED = _names("received packets_received rx_count heard")
CHANNEL = _names("channel")
DATE = _names("date datum fecha day")
TIME = _names(
    "datetime timestamp time time_utc unix_time unix created_at ts zeit uhrzeit zeitstempel heure hora "
    "elapsed elapsed_time seconds millis minutes hours"
)
CALENDAR = {
    "year": _names("year yyyy yy yr jahr annee"),
    "month": _names("month mm mo mon monat mois"),
    "day": _names("day dd dy doy dayofyear tag jour"),
    "hour": _names("hour hh hr hhmm stunde heure hora"),
    "minute": _names("minute mm mn mi min"),
    "second": _names("second ss sec"),
}
COUNTER = _names("epoch sample step row index record")
VALUE = _names("value reading val measurement")
QUANTITY = _names("quantity variable parameter metric")
QUANTITIES = {
    "temperature": _names("temperature temp air_temperature temperatur temperatura"),
    "humidity": _names("humidity relative_humidity hum rh"),
    "pressure": _names("pressure air_pressure press"),
}

UNITS = frozenset(
    _names(
        "m meter meters metre metres km cm mm ft feet deg degree degrees ° c °c degc celsius f °f degf k "
        "% %rh pct percent s sec seconds ms us min minutes h hours days utc pa hpa kpa mbar v mv lux db dbm"
    )
)
_BRACKETED = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.*?[^\s_/,])(?:\s+in\s+|[\s_/,]+|(?=[%°]))([%°]?[a-z]*)", re.IGNORECASE)


def split_unit(header: str) -> tuple[str, str]:
    """A header's name and its unit in lower case: "X (m)", "x_m" and "x in m" all have the unit "m"."""
    header = header.strip()
    if len(header) < 100:
        if match := _BRACKETED.fullmatch(header):
            return match[1], match[2].strip().lower()
        if (match := _SUFFIXED.fullmatch(header)) and match[2].lower() in UNITS:
            return match[1], match[2].lower()
    return header, ""


@lru_cache(maxsize=4096)
def plain(header: str) -> str:
    """A header without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


_ROLES = (NODE, X, Y, LATITUDE, LONGITUDE, MAC, BOARD, FROM, TO, DELIVERY, DATE, TIME, COUNTER, VALUE)
_KNOWN = frozenset(plain(name) for role in (*_ROLES, *QUANTITIES.values()) for name in role)
_KNOWN -= {"north", "east"}  # more often the names of nodes


def is_known(header: str) -> bool:
    return plain(header) in _KNOWN or plain(split_unit(header)[0]) in _KNOWN
