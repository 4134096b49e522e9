"""The best support of a given size: start with SPGE, improve in one loop, and prove where that is cheap."""
