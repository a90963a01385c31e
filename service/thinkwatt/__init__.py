"""Energy-aware routing and scheduling for reasoning models."""
