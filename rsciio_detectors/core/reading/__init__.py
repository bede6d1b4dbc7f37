"""The whole way from an opened file to a signal dictionary, or to a table of events."""
