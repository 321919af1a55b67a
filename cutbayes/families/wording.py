"""What a family calls its outcome and its measures, in printouts, plots and reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Wording:
    """A fit stores it. "{horizon}" and "{levels}" stand for the study's, in the user's labels."""

    outcome: str = "mean"  # of an arm
    # By measure. One that is not here goes by its own name.
    names: Mapping[str, str] = field(default_factory=dict)
    conventional_names: Mapping[str, str] = field(default_factory=dict)  # where they differ
    # What is said of the arm whose outcome is the higher, or with the sign −1, the lower.
    side: str = "higher"
    side_sign: int = 1
    falling: Sequence[str] = field(default_factory=list)  # measures that fall as the outcome rises
    # Sentences of the methods: whatever the measure, and then by measure.
    definition: str = ""
    definitions: Mapping[str, str] = field(default_factory=dict)
    conventional_definitions: Mapping[str, str] = field(default_factory=dict)
    # If an arm's expected outcome is a curve: what it runs over, and how the model treats those.
    periods: str = ""
    periods_model: str = ""
