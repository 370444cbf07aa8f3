"""Systems, spacecraft, and the models of their motion: `Model`, and one file for each kind."""
