"""When a node sleeps, wakes, listens and searches. Like the kernel, this does no I/O and reads no clock."""
