"""The `speed` command: ratios to VIP's methods, and to the limits of the machine."""
