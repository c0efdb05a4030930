"""How a posterior is sampled. `auto` chooses among the folders here."""
