"""How much supply and battery a site needs, if every task starts on arrival."""
