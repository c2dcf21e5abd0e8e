"""Runs under MicroPython: repeats a deploy's calls on a littlefs image in memory.

At every write it mounts what a power cut halfway through that write would leave, and prints what a boot
would find: main.py, `current`, and the hash of every file that `current` names.
"""

import json
import sys
from hashlib import sha256

import vfs

BLOCK = 4096

with open(sys.argv[1], "rb") as file:
    image = memoryview(bytearray(file.read()))
with open(sys.argv[2]) as file:
    statements = json.load(file)


class Machine:
    def WDT(self, timeout):
        return self

    def feed(self):
        pass


class Flash:
    def readblocks(self, block, buffer, offset=0):
        at = block * BLOCK + offset
        buffer[:] = image[at : at + len(buffer)]

    def writeblocks(self, block, data, offset=0):
        at, half = block * BLOCK + offset, len(data) // 2
        image[at : at + half] = data[:half]
        print(json.dumps(look()))
        image[at : at + len(data)] = data

    def ioctl(self, request, argument):
        if request == 6:
            self.writeblocks(argument, b"\xff" * BLOCK)
        return {4: len(image) // BLOCK, 5: BLOCK}.get(request, 0)


def read(disk, path):
    try:
        with disk.open(path, "rb") as file:
            return file.read()
    except OSError:
        return None


def hashes(disk, path):
    if not disk.stat(path)[0] & 0x4000:
        return [sha256(read(disk, path)).digest().hex()]
    return [found for entry in disk.ilistdir(path) for found in hashes(disk, path + "/" + entry[0])]


def look():
    disk = vfs.VfsLfs2(Flash())
    main, current = read(disk, "/main.py"), read(disk, "/fieldmesh/current")
    release = json.loads(current) if current is not None else {}
    roles = [role for role in ("code", "config", "key", "replay") if role in release]
    files = [found for role in roles for found in hashes(disk, "/fieldmesh/" + release[role])]
    if release:
        disk.stat("/fieldmesh/" + release["history"] + "/log")
    return [None if main is None else sha256(main).digest().hex(), release.get("design"), sorted(files)]


sys.modules["machine"] = Machine()
vfs.umount("/")
vfs.mount(vfs.VfsLfs2(Flash()), "/")
for statement in statements:
    exec(statement)
print(json.dumps(look()))
