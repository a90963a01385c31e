"""The paper's scaling laws: from a model's size and a task's θ to the tokens that it needs."""

from math import ceil, exp, log1p

from msgspec import Struct

# The Cython entry points skip NumPy's dispatch, which costs more than these functions do.
from scipy.special.cython_special import betainc, betaincc, gammainccinv

MAX_TOKENS = 10**12


class Laws(Struct, frozen=True):
    """The constants of the paper's appendix: L_irr, Γ, γ, 𝔟 and ω, in that order."""

    irreducible_loss: float = 1.69
    loss_scale: float = 900.0
    loss_exponent: float = 0.34
    steepness: float = 5.0
    tokens_per_attempt: int = 20

    def loss(self, parameters: float) -> float:
        """Chinchilla loss on the compute-optimal frontier, L(N) = L_irr + Γ N^-γ."""
        return float(self.irreducible_loss + self.loss_scale * parameters**-self.loss_exponent)

    def hazard(self, ease: float, loss: float) -> float:
        """The capability p = sigmoid(𝔟 (l - L)), as the rate -ln(1 - p).

        Unlike p itself, the rate keeps its precision as p nears either 0 or 1.
        """
        logit = self.steepness * (ease - loss)
        return logit if logit > 40.0 else log1p(exp(logit))

    def failure(self, hazard: float, skills: int, token_budget: float) -> float:
        """1 - ψ, where ψ = I_p(m, Ω/ω - m + 1) is the chance of m successes in Ω/ω attempts."""
        spare = token_budget / self.tokens_per_attempt - skills + 1.0
        if spare < 1.0:
            return 1.0
        if hazard < 1e-4:
            return betaincc(float(skills), spare, hazard * (1.0 - hazard * (0.5 - hazard / 6.0)))
        return betainc(spare, float(skills), exp(-hazard))

    def budget_floor(self, hazard: float, skills: int, quantile: float) -> float:
        """A lower bound on `least_budget` with no special function; `quantile` is `erlang_quantile`.

        ψ is the chance that m exponentials, of rates n - m + 1 … n for n attempts, sum to at most the
        hazard. Giving each the mean rate makes the sum stochastically smaller, and makes it Erlang.
        """
        if hazard * MAX_TOKENS < quantile:
            return MAX_TOKENS + 1.0
        attempts = quantile / hazard + (skills - 1) * 0.5
        return self.tokens_per_attempt * (attempts if attempts > skills else skills)

    def least_budget(
        self, hazard: float, skills: int, tolerance: float, quantile: float
    ) -> tuple[int, float] | None:
        """Ω*, the fewest whole tokens with ψ ≥ 1 - ε, and its 1 - ψ; None above MAX_TOKENS."""
        floor = self.budget_floor(hazard, skills, quantile)
        if floor > MAX_TOKENS:
            return None
        fewest = skills * self.tokens_per_attempt
        # The next term of the expansion behind the floor. It is only the search's first guess.
        excess = (skills - 1) * (quantile + skills + 1) * hazard / (24.0 * quantile) if hazard < 3.0 else 0.0
        enough = ceil(floor + self.tokens_per_attempt * (excess if excess < skills else skills))
        short, step = fewest - 1, 1
        while (failure := self.failure(hazard, skills, enough)) > tolerance:
            if enough > MAX_TOKENS:
                return None
            short, enough, step = enough, enough + step, step * 2
        step = 1
        while enough - short > 1:
            probe = enough - step if 2 * step < enough - short else (short + enough) // 2
            at_probe = self.failure(hazard, skills, probe)
            if at_probe > tolerance:
                short = probe
            else:
                enough, failure, step = probe, at_probe, step * 2
        return enough, failure


def erlang_quantile(skills: int, tolerance: float) -> float:
    """The value that a sum of `skills` unit exponentials exceeds with chance `tolerance`."""
    return gammainccinv(float(skills), tolerance)
