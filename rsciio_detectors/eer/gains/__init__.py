"""Gain references and defects: reading them, applying them, and exporting them."""
