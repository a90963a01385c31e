"""Time and energy as functions of tokens."""

from math import sqrt

from msgspec import Struct


class Hardware(Struct, frozen=True):
    """E_mem, E_comp, BW and TP, with the values of the paper's appendix."""

    joules_per_parameter: float = 1e-11
    joules_per_flop: float = 1e-12
    parameters_per_s: float = 5e12
    flops_per_s: float = 2e13


class Cost(Struct, frozen=True):
    """The paper's 𝔈(Ω) = αΩ + βΩ² and 𝔗(Ω) = aΩ + bΩ², extended to a prompt of P tokens.

    Reading the prompt costs a linear term plus βP² (or bP²) of attention. Generation then starts at
    context length P, not 0, so the per-token cost α + 2βL sums to (α + 2βP)Ω + βΩ².
    """

    joules_per_token: float
    seconds_per_token: float
    joules_per_token2: float = 0.0
    seconds_per_token2: float = 0.0
    joules_per_prompt_token: float = 0.0
    seconds_per_prompt_token: float = 0.0

    def energy_j(self, tokens: float, prompt_tokens: float = 0) -> float:
        context = tokens + prompt_tokens
        return (
            self.joules_per_token * tokens
            + self.joules_per_prompt_token * prompt_tokens
            + self.joules_per_token2 * context * context
        )

    def time_s(self, tokens: float, prompt_tokens: float = 0) -> float:
        context = tokens + prompt_tokens
        return (
            self.seconds_per_token * tokens
            + self.seconds_per_prompt_token * prompt_tokens
            + self.seconds_per_token2 * context * context
        )

    def tokens_within(self, time_s: float, prompt_tokens: float = 0) -> float:
        """𝔗⁻¹, in the form that does not cancel when b is small; 0 if the prompt takes all the time."""
        left = time_s - self.time_s(0, prompt_tokens)
        if left <= 0.0:
            return 0.0
        linear = self.seconds_per_token + 2.0 * self.seconds_per_token2 * prompt_tokens
        return 2.0 * left / (linear + sqrt(linear * linear + 4.0 * self.seconds_per_token2 * left))


def shape_cost(parameters: float, layers: int, attention_dim: int, hardware: Hardware) -> Cost:
    """The paper's α, β, a and b. A prompt is read in one pass, so it pays for arithmetic alone."""
    attention = layers * attention_dim
    return Cost(
        joules_per_token=(hardware.joules_per_parameter + 2.0 * hardware.joules_per_flop) * parameters,
        seconds_per_token=parameters / hardware.parameters_per_s + 2.0 * parameters / hardware.flops_per_s,
        joules_per_token2=hardware.joules_per_flop * attention,
        seconds_per_token2=attention / hardware.flops_per_s,
        joules_per_prompt_token=2.0 * hardware.joules_per_flop * parameters,
        seconds_per_prompt_token=2.0 * parameters / hardware.flops_per_s,
    )
