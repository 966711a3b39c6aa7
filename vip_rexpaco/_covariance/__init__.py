"""The mean and the covariances of the starlight, as values that never change."""
