"""The axes and the metadata of a result, all computed from its plan."""
