"""Where the sky, the data and the patches lie."""
