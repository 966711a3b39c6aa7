"""Angles, wavelengths and other small tables, from text or FITS."""
