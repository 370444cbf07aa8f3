"""One transfer, exactly: the Hamiltonian, shooting, free ends, objectives and second order."""
