"""One site as a deterministic state machine: no clock, no I/O, no randomness."""
