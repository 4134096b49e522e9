"""The benchmarks. `python -m examples.benchmarks --help` lists them, with the file of each."""
