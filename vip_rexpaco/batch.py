"""A survey: many targets from one table, in this process or on a cluster."""

from ._cli.batch import run_batch

__all__ = ["run_batch"]
