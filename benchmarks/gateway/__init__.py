"""What the LiteLLM plug-in costs, and how well it estimates a prompt's size."""
