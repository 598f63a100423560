"""A member as a service: its part in each market, and its accounts."""
