"""`Rule`: what counts as a success."""

from dataclasses import dataclass

from cutbayes.arguments import Array, choice, number, probability
from cutbayes.errors import InputError


@dataclass(frozen=True)
class Rule:
    """A row succeeds if its effect lies beyond `threshold` with probability at least `prob`.

    Parameters
    ----------
    prob : float
        The posterior probability, or the one-sided confidence. The default matches a 95% interval.
    threshold : float
        A difference, treated minus control, on the outcome's scale.
    direction : {"above", "below"}
        For survival, a benefit lies above.

    Examples
    --------
    >>> print(Rule(0.9, -0.05, "below"))
    P(effect < -0.05) ≥ 0.9
    """

    prob: float = 0.975
    threshold: float = 0
    direction: str = "above"

    def __post_init__(self) -> None:
        object.__setattr__(self, "prob", probability("Rule's prob", self.prob))
        object.__setattr__(self, "threshold", number("Rule's threshold", self.threshold))
        choice("Rule's direction", self.direction, ("above", "below"))
        if self.prob <= 0.5:
            raise InputError(
                f"Rule's prob must be above 0.5, not {self.prob:g}. For a one-sided level of "
                "2.5%, it is 0.975."
            )

    def __str__(self) -> str:
        sign = ">" if self.direction == "above" else "<"
        return f"P(effect {sign} {self.threshold:g}) ≥ {self.prob:g}"


def rule_or_default(rule: object) -> Rule:
    if not isinstance(rule, Rule | None):
        raise InputError(f"rule must be a cb.Rule, such as Rule(prob=0.975), not {rule!r}.")
    return rule or Rule()


def ci_prob_of(rule: Rule) -> float:
    """The equal-tailed interval that lies wholly beyond the threshold when the rule is met."""
    return 2 * rule.prob - 1


def margin(rule: Rule, effect: Array) -> Array:
    """How far beyond the threshold. An effect that misses it only by rounding lies on it."""
    beyond = (effect - rule.threshold) * (1 if rule.direction == "above" else -1)
    return beyond * (abs(beyond) > 1e-12 * abs(rule.threshold))
