"""Blind separation of instantaneous mixtures. Samples are (sensors, time), and W is (outputs, sensors)."""
