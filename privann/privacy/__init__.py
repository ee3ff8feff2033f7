"""Secure noise, and exact accounting for the distributions that are really drawn."""
