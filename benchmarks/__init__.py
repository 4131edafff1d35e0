"""Speed and memory, measured beside hand-written C and other tools. Run ``python -m benchmarks`` from the checkout."""
