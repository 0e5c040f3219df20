"""Speed and quality beside pandapower and IPOPT. Run `python -m benchmarks` in the checkout."""
