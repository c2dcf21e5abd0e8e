"""Generated problems, independent answers and tools that the benchmarks share with the tests."""
