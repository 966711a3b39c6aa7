"""Reading inputs from files, saving results, and jobs that go from one to the other."""
