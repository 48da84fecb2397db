"""The shared engine, and a module per model. Nothing here knows a data frame or a file."""
