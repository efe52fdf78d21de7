"""One file a model. A model supplies row mathematics and reports a fit; it does not know where it runs."""
