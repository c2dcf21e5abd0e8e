"""Talking to a virtual board through mpremote's own transport."""

import ast
import textwrap

from mpremote.transport_serial import SerialTransport

PATIENCE_S = 60  # only ever used up by a failing test


def read_until(port, ending):
    port.timeout = PATIENCE_S
    data = port.read_until(ending)
    assert data.endswith(ending), data
    return data


class Repl:
    def __init__(self, board, soft_reset=False):
        self.transport = SerialTransport(board.port, timeout=PATIENCE_S)
        self.serial = self.transport.serial
        self.transport.enter_raw_repl(soft_reset, timeout_overall=PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.serial.close()

    def start(self, code):
        self.transport.exec_raw_no_follow(textwrap.dedent(code))

    def finish(self):
        output, error = self.transport.follow(PATIENCE_S)
        assert not error, error.decode()
        return output.decode()

    def run(self, code):
        self.start(code)
        return self.finish()

    def value(self, expression):
        return ast.literal_eval(self.run(f"print(repr({expression}))"))

    def error(self, code):
        """The last line of the traceback that the code must end in."""
        self.start(code)
        return self.transport.follow(PATIENCE_S)[1].decode().splitlines()[-1]

    def put(self, name, text):
        self.run(f"with open({name!r}, 'w') as f: f.write({textwrap.dedent(text)!r})")
