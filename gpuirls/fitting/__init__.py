"""What every model does round its own solver: options, loading, starting values and the report."""
