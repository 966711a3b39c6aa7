"""Forward model, nuisance statistics, penalties and solvers. Nothing here knows VIP."""
