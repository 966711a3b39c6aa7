"""Jobs, which go from input files to a saved result, for the command line and batches."""
