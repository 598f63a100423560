"""An agent of the phase-balancing scheme (Fattaheian-Dehkordi et al., III-B)."""
