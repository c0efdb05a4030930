"""The machine: programs, threads, devices, chunks of draws, Markov chains and weights."""
