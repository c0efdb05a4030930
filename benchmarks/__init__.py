"""Speed and memory of jaxsur and its peers: `python -m benchmarks [GROUP ...]`."""
