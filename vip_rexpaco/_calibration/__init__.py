"""What the starlight tells of the night: the star's place, the sky's transparency, and more."""
