"""Problems, and their true probabilities by methods that share nothing with the estimators."""
