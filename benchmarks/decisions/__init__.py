"""How often the decision is wrong in situations with a known truth, and what that costs."""
