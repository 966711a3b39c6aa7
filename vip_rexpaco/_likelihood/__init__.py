"""The data's chi-square, which joins the operators and the statistics."""
