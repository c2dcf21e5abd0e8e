# Fieldmesh launcher. `fieldmesh deploy` knows this file by these first words, and replaces it unasked.
#
# It follows /fieldmesh/current, so renaming a new file to that name switches a whole release over. A release
# that came over the air is first tried, as trial-N, where N is the tries that it has left. No update replaces
# this file, so a board can always go back.

import json
import os
import sys
import time

import machine

HOME = "/fieldmesh/"

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def take_try() -> "dict[str, Any]":
    """Uses up a try of the release on trial, and names its file. Empty if there is none."""
    try:
        for name in os.listdir(HOME):
            if name.startswith("trial-") and name != "trial-0":
                fewer = "trial-%d" % (int(name[6:]) - 1)
                os.rename(HOME + name, HOME + fewer)
                machine.WDT(timeout=60_000)  # in case it hangs before it starts its own
                return {"trial": fewer}
    except (OSError, ValueError):
        pass
    return {}


def take_once() -> str:
    """A program to run this once in place of the release's own, if the boot before has asked for one."""
    try:
        with open(HOME + "once") as file:
            program: str = file.read()
        os.remove(HOME + "once")
        return program
    except OSError:
        return ""


def fail(release: "dict[str, Any]", error: Exception) -> None:
    sys.print_exception(error)
    if "trial" in release:  # a release that passes takes this out
        reason = (str(error) if type(error) is RuntimeError else repr(error))[:100]
        print("fieldmesh: the update is undone:", reason)
        try:
            for name, text in (("undone", reason), ("failure", "an update, which was undone: " + reason)):
                with open(HOME + name, "w") as file:
                    file.write(text)
            os.remove(HOME + release["trial"])
        except OSError:
            pass  # its tries will run out
    else:
        print("fieldmesh: failed:", repr(error))
        time.sleep(5)
    machine.reset()


def launch() -> None:
    release = take_try()
    try:
        with open(HOME + release.get("trial", "current")) as file:
            text = file.read()
    except OSError:
        print("fieldmesh: no release is installed. Run fieldmesh deploy.")
        return
    try:
        release.update(json.loads(text))
        if release["version"] != 1:
            raise ValueError("the release has a later format than main.py")
        sys.path.insert(0, HOME + release["code"])
        __import__(take_once() or release["program"], None, None, ("run",)).run(HOME, release)
    except KeyboardInterrupt:
        # A watchdog cannot be stopped. This leaves time for mpremote, yet undoes a stray Ctrl-C.
        machine.WDT(timeout=300_000)
        print("fieldmesh: interrupted. The board restarts in five minutes, or at Ctrl-D.")
    except Exception as error:
        fail(release, error)


launch()
