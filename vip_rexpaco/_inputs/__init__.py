"""The one place where inputs are checked and made canonical."""
