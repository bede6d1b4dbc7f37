"""The one table of options, and all that is made from it."""
