"""A microgrid or the distribution operator, scheduling by analytical target cascading."""
