"""The hybrid of Riezler and Maxwell (2006): grammar where it reaches, and else phrases."""
