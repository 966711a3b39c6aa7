"""Minimization under bounds."""
