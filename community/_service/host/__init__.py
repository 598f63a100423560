"""The host as a service: its members, its markets and its bills."""
