"""The protocols that inputs and outputs can speak. `registry.py` lists them."""
