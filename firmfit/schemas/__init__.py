"""Contracts for each table, and the vendors' item dictionaries."""
