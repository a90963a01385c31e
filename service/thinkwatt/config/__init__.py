"""The site file: its schema, and the core objects built from it."""
