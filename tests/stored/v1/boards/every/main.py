# Fieldmesh launcher. `fieldmesh deploy` knows this file by these first words, and replaces it unasked.
#
# It only follows /fieldmesh/current, so renaming a new file to that name switches a whole release over.

import json
import sys
import time

import machine

HOME = "/fieldmesh/"


def launch() -> None:
    try:
        with open(HOME + "current") as file:
            text = file.read()
    except OSError:
        print("fieldmesh: no release is installed. Run fieldmesh deploy.")
        return
    try:
        release = json.loads(text)
        if release["version"] != 1:
            raise ValueError("the release has a later format than main.py")
        sys.path.insert(0, HOME + release["code"])
        __import__(release["program"], None, None, ("run",)).run(HOME, release)
    except KeyboardInterrupt:
        # A watchdog cannot be stopped. This leaves time for mpremote, yet undoes a stray Ctrl-C.
        machine.WDT(timeout=300_000)
        print("fieldmesh: interrupted. The board restarts in five minutes, or at Ctrl-D.")
    except Exception as error:
        sys.print_exception(error)
        print("fieldmesh: failed:", repr(error))
        time.sleep(5)
        machine.reset()


launch()
