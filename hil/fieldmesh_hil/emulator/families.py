"""What differs between the ESP32 chips that an emulated or virtual board can be."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    name: str
    machine: str
    build: str
    rom_banner: str
    gpio: tuple[int, ...]
    adc1: tuple[int, ...]
    adc2: tuple[int, ...]
    i2c: tuple[tuple[int, int], ...]  # the default (SCL, SDA) of each bus
    input_only: tuple[int, ...] = ()
    rtc_gpio: tuple[int, ...] = tuple(range(22))  # the pins that can end a deep sleep
    wake: tuple[str, ...] = ("ext0", "ext1")


def _span(first: int, last: int) -> tuple[int, ...]:
    return tuple(range(first, last + 1))


FAMILIES = {
    family.name: family
    for family in (
        Family(
            "esp32",
            "Generic ESP32 module with ESP32",
            "ESP32_GENERIC",
            "ets Jul 29 2019 12:21:46",
            gpio=_span(0, 23) + _span(25, 27) + _span(32, 39),
            adc1=_span(32, 39),
            adc2=(0, 2, 4, *_span(12, 15), *_span(25, 27)),
            i2c=((18, 19), (25, 26)),
            input_only=_span(34, 39),
            rtc_gpio=(0, 2, 4, *_span(12, 15), *_span(25, 27), *_span(32, 39)),
        ),
        Family(
            "esp32s2",
            "Generic ESP32S2 module with ESP32S2",
            "ESP32_GENERIC_S2",
            "ESP-ROM:esp32s2-rc4-20191025",
            gpio=_span(0, 21) + _span(26, 46),
            adc1=_span(1, 10),
            adc2=_span(11, 20),
            i2c=((18, 19), (9, 8)),
            input_only=(46,),
        ),
        Family(
            "esp32s3",
            "Generic ESP32S3 module with ESP32S3",
            "ESP32_GENERIC_S3",
            "ESP-ROM:esp32s3-20210327",
            gpio=_span(0, 21) + _span(26, 48),
            adc1=_span(1, 10),
            adc2=_span(11, 20),
            i2c=((9, 8), (9, 8)),
        ),
        Family(
            "esp32c3",
            "ESP32C3 module with ESP32C3",
            "ESP32_GENERIC_C3",
            "ESP-ROM:esp32c3-api1-20210207",
            gpio=_span(0, 21),
            adc1=_span(0, 4),
            adc2=(5,),
            i2c=((9, 8),),
            rtc_gpio=_span(0, 5),
            wake=(),
        ),
        Family(
            "esp32c6",
            "ESP32C6 module with ESP32C6",
            "ESP32_GENERIC_C6",
            "ESP-ROM:esp32c6-20220919",
            gpio=_span(0, 30),
            adc1=_span(0, 6),
            adc2=(),
            i2c=((18, 19),),
            rtc_gpio=_span(0, 7),
            wake=("ext1",),
        ),
    )
}
