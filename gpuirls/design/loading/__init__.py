"""From what the user gave, a formula and a table or plain arrays, to one rank's blocks of rows."""
