"""SMM for any function from parameters to moments."""
