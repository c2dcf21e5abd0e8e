"""An analogue input, in volts."""

from machine import ADC, Pin

from fieldmesh_node.sensors import listed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The converter is noisy while the radio is on. The sum of this many, in microvolts, stays a small integer.
_SAMPLES = 16


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self._quantity = listed(settings.get("quantity", "voltage"))[0]  # which scale and offset make of it
        # The strongest attenuation gives the widest range; the default saturates near 1 V.
        self._adc = ADC(Pin(settings["pin"]), atten=ADC.ATTN_11DB)

    def measure(self, epoch: int) -> "dict[str, float]":
        total_uv = 0
        for _ in range(_SAMPLES):
            total_uv += self._adc.read_uv()  # unlike the raw count, this applies the factory calibration
        return {self._quantity: total_uv / (_SAMPLES * 1e6)}
