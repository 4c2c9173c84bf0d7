"""Reading a PyMC model's graph: who depends on whom, and the values of its expressions."""
