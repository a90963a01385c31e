"""GPU servers: their batches, their power, and which of them a task goes to."""
