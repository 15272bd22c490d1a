"""Cross-validation, for every step that chooses its own settings."""
