"""The event log and its snapshots."""
