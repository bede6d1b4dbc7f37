"""The whole way from a file name to a result: open, plan, execute and describe."""
