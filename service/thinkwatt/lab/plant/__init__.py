"""A simulated GPU site that the dispatcher cannot see into, and the ways of running it."""
