"""The law of an expression of the state or of a duration. It comes out as a table of measures."""
