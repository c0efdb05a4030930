"""A seeded battery that counts wrong tables, coverage and false alarms of default fits."""
