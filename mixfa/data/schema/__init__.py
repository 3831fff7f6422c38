"""Column types and levels, and the encoding of a table as a tensor."""
