"""What a board's process and its supervisor say to each other. Both sides import this file.

Four pipes join them:

- The process's standard output. MARK, a kind and a 16-bit length introduce a message; anything else is text
  that the interpreter printed by itself (MARK occurs in no UTF-8 text).
- The control pipe, to the board: a kind, a 16-bit length and a body.
- The wire, to the board: bytes on their way to the UART.
- The air, to the board: AIR_HEADER and a payload for each frame. Each frame is one atomic write.
"""

SETTINGS_VARIABLE = "VIRTUAL_BOARD"  # JSON in the environment; an argument may have only 255 bytes

MARK = 0xFF
HEADER_BYTES = 4

# From the board.
TEXT = 1  # serial output whose newlines become CR LF
BINARY = 2  # serial output as it is
FRAME = 3  # FRAME_HEADER and a payload
FEED = 4  # the watchdog was fed
FLASH_WRITE = 5  # for an erase, the block's number in 16 bits
NOTICE = 6  # JSON [name, arguments...]
REQUEST = 7  # the same, answered by REPLY

# To the board.
REPLY = 1  # JSON
ACKNOWLEDGED = 2  # one byte: whether a unicast frame was
SETTING = 3  # JSON [name, value]
EDGE = 4  # JSON [pin, level]

FRAME_HEADER = "<q6sBB"  # end of its airtime in microseconds, destination, interface, long range
FRAME_HEADER_BYTES = 16
AIR_HEADER = "<Hb6sq"  # length, dBm, source, end of its airtime
AIR_HEADER_BYTES = 17
LONGEST_FRAME = 1470  # of ESP-NOW v2

# A board reports at most this many feeds in a watchdog period, so the reset is up to an eighth late.
FEEDS_PER_PERIOD = 8
