"""The grid's signals in a running service: fetching them, and reporting on them."""
