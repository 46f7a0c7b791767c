"""Features on which value functions are regressed, with their derivatives."""
