"""The algorithms: reconstruction, detection and unmixing."""
