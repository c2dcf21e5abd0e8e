"""Stands for any MicroPython driver: it knows nothing of Fieldmesh."""

from machine import ADC, Pin


class Probe:
    def __init__(self, pin):
        self.adc = ADC(Pin(pin), atten=ADC.ATTN_11DB)

    def volts(self):
        return self.adc.read_uv() / 1e6
