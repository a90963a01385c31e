"""Readings that the service fetches itself."""
