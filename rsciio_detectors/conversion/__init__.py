"""Converting files and signals to other formats, for `convert` and for the command line."""
