"""Replays a workload against a running service."""
