"""One file, or one folder, for each public model."""
