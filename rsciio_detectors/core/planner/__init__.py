"""Making a plan: the only part of the engine that reads options, and that refuses them."""
