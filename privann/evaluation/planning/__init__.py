"""The parts of ``plan``: who is simulated, which settings are tried, and the rule that chooses."""
