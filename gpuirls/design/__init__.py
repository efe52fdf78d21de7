"""From a formula and chunks, or from matrices, to checked blocks of rows."""
