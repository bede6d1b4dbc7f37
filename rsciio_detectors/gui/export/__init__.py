"""Exporting from HyperSpyUI. The modules `outputs` and `job` work without Qt."""
