"""From a sample to a frozen description. Every guess is made here, or turned into a refusal."""
