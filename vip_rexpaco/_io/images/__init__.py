"""FITS images: opening them, their cards, and many as one cube."""
