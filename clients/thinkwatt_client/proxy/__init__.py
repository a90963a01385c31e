"""What the plug-in needs of LiteLLM beyond its hooks. Not a public interface."""
