"""Threads, warnings and the late import of VIP."""
