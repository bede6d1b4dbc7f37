"""The demo, which simulates a file of each family."""
