"""The classical family: normal factors, with a table of free, fixed and tied parameters."""
