"""The LiteLLM plug-in's logic, which imports nothing of LiteLLM. Not a public interface."""
