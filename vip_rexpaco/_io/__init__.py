"""Reading inputs: FITS images, tables, and the folders that pipelines write."""
