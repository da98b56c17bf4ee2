"""Scenarios: how they are given, drawn, weighted and summarised."""
