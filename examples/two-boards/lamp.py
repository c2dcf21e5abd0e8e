"""Switches the lamp on pin 2 whenever it is told to."""

import espnow
import network
from machine import Pin

network.WLAN(network.WLAN.IF_STA).active(True)
radio = espnow.ESPNow()
radio.active(True)
lamp = Pin(2, Pin.OUT)
print("ready")
for _, message in radio:
    if message == b"toggle":
        lamp.toggle()
        print("lamp on" if lamp.value() else "lamp off")
