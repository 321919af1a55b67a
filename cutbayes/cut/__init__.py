"""Condition Analyst 2 on π'θ, and give that average Analyst 1's distribution."""
