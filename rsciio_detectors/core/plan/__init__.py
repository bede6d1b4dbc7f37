"""What a file holds, and the plan that says what a call will make of it."""
