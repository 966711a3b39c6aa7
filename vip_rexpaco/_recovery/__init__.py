"""The injection test: how much of a disk `rexpaco` gives back on the caller's own cube."""
