"""The microgrid operator of the phase-balancing scheme (Fattaheian-Dehkordi et al., III-A and V)."""
