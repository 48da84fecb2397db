"""What all models share: shocks, exact searches, the distribution of firms and simulation."""
