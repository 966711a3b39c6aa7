"""How many cores this process may use."""

import os

import joblib


def usable_cores() -> int:
    """The cores that the process is allowed, capped by OMP_NUM_THREADS."""
    cores = joblib.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # it may be a list
    return min(cores, int(cap)) if cap.isdecimal() and int(cap) > 0 else cores
