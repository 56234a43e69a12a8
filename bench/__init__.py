"""Benchmarks. Run each as `python -m bench.NAME`, with nothing else on the machine."""
