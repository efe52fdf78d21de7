"""From what the user gives to blocks of rows."""
