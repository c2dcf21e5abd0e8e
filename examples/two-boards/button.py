"""Tells the lamp of each press of the button on pin 4."""

import time

import espnow
import network
from machine import Pin

network.WLAN(network.WLAN.IF_STA).active(True)
radio = espnow.ESPNow()
radio.active(True)
with open("lamp.mac", "rb") as file:
    lamp = file.read()
radio.add_peer(lamp)


def pressed(pin):
    print("delivered" if radio.send(lamp, "toggle") else "no answer")


Pin(4, Pin.IN, Pin.PULL_UP).irq(pressed, Pin.IRQ_FALLING)
print("ready")
while True:
    time.sleep(1)
