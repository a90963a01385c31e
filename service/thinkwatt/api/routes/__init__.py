"""Each route parses, calls the core and formats."""
