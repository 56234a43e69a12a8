"""The t-product and its decompositions. Use the names in `tfgd`."""
