"""aioespnow: ESP-NOW for asyncio programs."""

import mod_espnow as _espnow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

asyncio: "Any" = None  # set at start-up, once asyncio can be imported with the stand-in for select


def _until(ready: str, stream: object) -> "Any":
    yield getattr(asyncio.core._io_queue, ready)(stream)


class AIOESPNow(_espnow.ESPNow):
    async def arecv(self) -> "Any":
        await _until("queue_read", self)
        return self.recv(0)

    async def airecv(self) -> "Any":
        await _until("queue_read", self)
        return self.irecv(0)

    async def asend(self, mac: "Any", msg: "Any" = None, sync: object = True) -> bool:
        await _until("queue_write", self)
        return self.send(None, mac, sync) if msg is None else self.send(mac, msg, sync)

    def __aiter__(self) -> "AIOESPNow":
        return self

    async def __anext__(self) -> "Any":
        return await self.airecv()
