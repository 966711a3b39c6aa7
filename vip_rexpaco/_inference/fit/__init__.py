"""Disk models of a few parameters, fitted under the likelihood."""
