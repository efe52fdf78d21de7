"""Keys, which tell rows apart and never become columns: their codes, and the sorting of rows by them."""
