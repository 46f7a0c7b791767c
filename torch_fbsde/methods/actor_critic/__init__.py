"""A network policy, improved beside a value on learnable features."""
