"""From raw files to clean tables, samples and variables."""
