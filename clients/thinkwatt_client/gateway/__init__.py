"""What a gateway does with a request, free of LiteLLM. Not a public interface."""
