"""Where a paper's data, moments and model meet."""
