"""Harvest readings, the battery ledger, drift estimates and the deficit's closed forms."""
