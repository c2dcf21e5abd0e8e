from probe import Probe


class Sensor:
    def __init__(self, settings):
        self.probe = Probe(settings["pin"])
        self.dry, self.wet = settings["dry_v"], settings["wet_v"]

    def read(self):
        volts = self.probe.volts()
        if volts < 0.2:
            raise ValueError("the probe is unplugged")
        return {"moisture": 100 * (self.dry - volts) / (self.dry - self.wet)}
