# LiteLLM in front of the two models of site.toml. See docs/gateways.md.
model_list:
  # Each model_name is that of a model in the site file.
  - model_name: small
    litellm_params:
      model: openai/small
      api_base: os.environ/SMALL_API_BASE
      api_key: none
  - model_name: large
    litellm_params:
      model: hosted_vllm/large
      api_base: os.environ/LARGE_API_BASE
  # The plug-in routes the alias. This entry lists it at /v1/models, and is where its guardrails go.
  - model_name: auto
    litellm_params:
      model: hosted_vllm/large
      api_base: os.environ/LARGE_API_BASE

general_settings:
  master_key: os.environ/LITELLM_MASTER_KEY
  # Without this, a request runs to its end after its caller has gone.
  cancel_on_disconnect: true

litellm_settings:
  callbacks: [thinkwatt_client.litellm.plugin]

callback_settings:
  thinkwatt:
    url: os.environ/THINKWATT_URL
    api_key: os.environ/THINKWATT_API_KEY
    aliases:
      auto:
        theta: {ease: 1.9, skills: 50}
        deadline_s: 60
        tolerance: 0.1
        fallback: large
        fallback_params: {thinking_token_budget: 4096, max_tokens: 5120}
      # A pinned alias needs no calibration. Its requests are only placed, timed and booked.
      large-later:
        model: large
        max_tokens: 8000
        deadline_s: 600
        defer: true
