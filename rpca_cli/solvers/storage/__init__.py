"""How observed entries are held and swept."""
