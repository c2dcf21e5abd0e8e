"""Networks without hardware: radio, faults, emulator, virtual boards and the pytest plugin."""
