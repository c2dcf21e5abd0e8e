"""A charger that offers its car the share that the network has settled on, and otherwise a safe one."""

from pilot import offer

# The `min` of the project file. Every settled share is at least this, so the total holds even in an epoch in
# which some chargers fall back and others do not.
SAFE_A = 6

offer(SAFE_A)  # from power-on, and after any restart


def on_result(result):
    amps = result.values["share"] if result.settled else SAFE_A
    offer(amps)
    result.log(amps=amps)
