"""A fan that follows its own sensor, and the network's estimate when that sensor fails."""

from machine import PWM, Pin

STILL_C, FULL_C = 22, 30
BLIND_SPEED = 0.5  # when nothing is known of the temperature

fan = PWM(Pin(25), freq=25_000, duty_u16=int(65535 * BLIND_SPEED))
warning = Pin(2, Pin.OUT, value=0)
distrusted = False  # the latest verdict on this node's sensor, which holds while the network cannot give one


def on_result(result):
    global distrusted
    values = result.values
    if result.settled and "reading" in values:
        distrusted = bool(values["alarm"])
    failed = distrusted or "reading" not in values
    temperature = values.get("estimate") if failed else values["reading"]  # no estimate unless settled

    speed = BLIND_SPEED
    if temperature is not None:
        speed = min(max((temperature - STILL_C) / (FULL_C - STILL_C), 0), 1)
    fan.duty_u16(int(65535 * speed))
    warning.value(failed)
    result.log(speed=speed)
