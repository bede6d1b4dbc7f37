"""Running a plan, with one function for each kind of result."""
