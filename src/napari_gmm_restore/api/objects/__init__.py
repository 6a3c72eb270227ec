"""Finding objects and measuring them, with standard errors."""
