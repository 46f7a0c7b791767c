"""How samples become a regression problem."""
