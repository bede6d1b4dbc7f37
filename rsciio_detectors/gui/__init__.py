"""The explorer, and the dialog in HyperSpyUI. Only the modules of the dialog import Qt."""
