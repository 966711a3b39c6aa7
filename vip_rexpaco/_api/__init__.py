"""The public functions: check the inputs, run an algorithm, wrap its result."""
