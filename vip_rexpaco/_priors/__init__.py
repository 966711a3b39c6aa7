"""The regularization of the sky."""
