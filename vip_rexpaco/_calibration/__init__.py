"""What the speckles tell of the night: the star's place, the sky's transparency, hot pixels."""
