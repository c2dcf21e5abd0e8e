"""How seldom a node must write for its flash to last ten years. The host forecasts with the same sums.

littlefs spreads erases over the free blocks. Taking half of a 2 MiB file system as free, and a block to
last 100,000 erases, one erase in 13 seconds uses them up in ten and a half years.
"""

LIFETIME_ERASES = 256 * 100_000
PENDING_BYTES = 512  # the log is written in pieces of at most this
_ERASE_MS = 13_000
_MARK_MS = 3000
_MARKS_PER_ERASE = 50  # a mark is a short entry in its folder's journal
_APPEND_ERASES = 1.1  # taking up a closed file copies its last block, and adds to the journal
_BLOCK_BYTES = 4000  # what a littlefs block holds beside its pointers
_MOST_SEGMENTS = 16


def segment_bytes(log_kb: int) -> int:
    limit = 1024 * log_kb
    return min(limit // 2, _BLOCK_BYTES * (1 + limit // (_MOST_SEGMENTS * 4096 + 1)))


def line_bytes(record_bytes: int) -> int:
    return 32 + (record_bytes + 2) // 3 * 4


def pace(epoch_ms: int, epoch_bytes: int, log_kb: int) -> "tuple[int, int, int, float]":
    """The epochs from one mark, one logged epoch and one commit of the log to the next; and erases an epoch.

    The second is a power of two, so that nodes whose records differ in size still have epochs in common.
    """
    allowed = epoch_ms / _ERASE_MS
    mark_every, keep_every = -(-_MARK_MS // epoch_ms), 1
    erases = 1 / (_MARKS_PER_ERASE * mark_every)
    if not log_kb:
        return mark_every, 1, 1, erases
    block = min(segment_bytes(log_kb), _BLOCK_BYTES)
    filling = _APPEND_ERASES * epoch_bytes / max(block - PENDING_BYTES, block // 2)
    while filling > 0.7 * allowed * keep_every:
        keep_every *= 2
    erases += filling / keep_every
    commit_every = 1 + int(_APPEND_ERASES / (allowed - erases))
    return mark_every, keep_every, commit_every, erases + _APPEND_ERASES / commit_every
