"""The signal that tells a car how much current it may draw: 1 kHz, with 0.6 A to each percent of duty."""

from machine import PWM, Pin

_signal = PWM(Pin(26), freq=1000, duty_u16=0)


def offer(amps):
    _signal.duty_u16(int(65535 * amps / 60))
