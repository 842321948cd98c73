"""`rpca compare`: methods and baselines on one clip."""
