"""An analogue input, in volts."""

from array import array

from machine import ADC, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The converter is noisy while the radio is on. The sum of this many, in microvolts, stays a small integer.
_SAMPLES = 16


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self.values = array("f", [0.0])
        # The strongest attenuation gives the widest range; the default saturates near 1 V.
        self._adc = ADC(Pin(settings["pin"]), atten=ADC.ATTN_11DB)

    def measure(self, epoch: int) -> None:
        total_uv = 0
        for _ in range(_SAMPLES):
            total_uv += self._adc.read_uv()  # unlike the raw count, this applies the factory calibration
        self.values[0] = total_uv / (_SAMPLES * 1e6)
